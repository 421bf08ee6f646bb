"""The still pictures that the shipped restorer is trained on. models/restorer.md lists their licences."""

import torch
from skimage import data
from sklearn.datasets import load_sample_image

from pkf_torch.video.scenes import Dice, fallen_leaves

FROM_SCIKIT_IMAGE = "astronaut brick camera chelsea coffee coins grass gravel immunohistochemistry rocket text"
FROM_SCIKIT_LEARN = "china.jpg flower.jpg"


def training_pictures(seed: int = 0, generated: int = 5) -> list[torch.Tensor]:
    arrays = [getattr(data, name)() for name in FROM_SCIKIT_IMAGE.split()]
    arrays += [load_sample_image(name) for name in FROM_SCIKIT_LEARN.split()]
    photographs = [torch.atleast_3d(torch.tensor(array)).permute(2, 0, 1).expand(3, -1, -1) / 255 for array in arrays]
    colourful = [picture for picture, array in zip(photographs, arrays, strict=True) if array.ndim == 3]
    leaves = [fallen_leaves(Dice(seed, index), colourful[-1 - index % len(colourful)]) for index in range(generated)]
    return photographs + leaves
