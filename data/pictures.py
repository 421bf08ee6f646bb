"""Write the stills that come from packages, or are generated, into a folder. models/restorer.md credits them."""

import argparse
import string
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from skimage import data
from sklearn.datasets import load_sample_image

from pkf_torch.ops.frames import as_bytes
from pkf_torch.video.examples.sampler import Sampler
from pkf_torch.video.examples.textures import fallen_leaves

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


def page_of_text(sampler: Sampler, side: int = 512) -> np.ndarray:
    """Random words, dark on light or light on dark, which are as dense as noise and must be kept."""
    dark, light = ((sampler.index(low, low + 70),) * 3 for low in (40, 170))
    paper, ink = sampler.choice({((255,) * 3, (0,) * 3): 2, (light, dark): 1, (dark, light): 1, ((20,) * 3, dark): 1})
    page = Image.new("RGB", (side, side), paper)
    letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + ".," + " " * 20)
    top = 0
    while top < side:
        size = round(sampler.scale(7, 18))
        for _ in range(8):
            line = "".join(sampler.numbers.choice(letters, side // 3))
            ImageDraw.Draw(page).text((0, top), line, ink, ImageFont.load_default(size))
            top += size + sampler.index(0, 4)
    return np.array(page)


def pictures() -> list[np.ndarray]:
    photographs = [getattr(data, name)() for name in FROM_SCIKIT_IMAGE.split()]
    photographs += [load_sample_image(name) for name in FROM_SCIKIT_LEARN.split()] + from_debian()
    palettes = [torch.tensor(array).permute(2, 0, 1) / 255 for array in photographs if array.ndim == 3]
    leaves = [fallen_leaves(Sampler(0, index), palettes[2 * index]) for index in range(5)]
    pages = [page_of_text(Sampler(1, index)) for index in range(4)]
    return photographs + [as_bytes(picture).permute(1, 2, 0).numpy() for picture in leaves] + pages


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for index, array in enumerate(pictures()):
        Image.fromarray(array).save(folder / f"{index:02}.png")
