"""The still pictures that the shipped restorers are trained on. models/restorer.md credits them."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data
from sklearn.datasets import load_sample_image

from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.synthetic import fallen_leaves

FROM_SCIKIT_IMAGE = "astronaut brick camera chelsea coffee coins grass gravel immunohistochemistry rocket text"
FROM_SCIKIT_LEARN = "china.jpg flower.jpg"
# Debian's lomiri-wallpapers-16.04 and libjxl-testdata put these in place.
WALLPAPERS = Path("/usr/share/backgrounds")
FROM_WALLPAPERS = "Picture_0B Picture_1A Wine aitzgorri friends life picosdeeuropa seeding sunset"
TEST_DATA = Path("/usr/share/libjxl-testdata/external/wesaturate/500px")
FROM_TEST_DATA = "cvo9xd_keong_macan tmshre_riaphotographs u76c0g_bliznaca"


def from_debian() -> list[np.ndarray]:
    large = [next(WALLPAPERS.glob(f"{name}_by_*.jpg"), None) for name in FROM_WALLPAPERS.split()]
    small = [TEST_DATA / f"{name}_srgb8.png" for name in FROM_TEST_DATA.split()]
    if not all(path and path.exists() for path in large + small):
        raise SystemExit("some training pictures are missing: apt install lomiri-wallpapers-16.04 libjxl-testdata")
    # Shrinking takes a photograph's own noise and JPEG blocks out.
    images = [Image.open(path).reduce(4) for path in large] + [Image.open(path) for path in small]
    return [np.array(image.convert("RGB")) for image in images]


def training_pictures(seed: int = 0, generated: int = 5) -> list[torch.Tensor]:
    arrays = [getattr(data, name)() for name in FROM_SCIKIT_IMAGE.split()]
    arrays += [load_sample_image(name) for name in FROM_SCIKIT_LEARN.split()] + from_debian()
    photographs = [torch.atleast_3d(torch.tensor(array)).permute(2, 0, 1).expand(3, -1, -1) / 255 for array in arrays]
    colourful = [picture for picture, array in zip(photographs, arrays, strict=True) if array.ndim == 3]
    leaves = [fallen_leaves(Sampler(seed, index), colourful[2 * index % len(colourful)]) for index in range(generated)]
    return photographs + leaves
