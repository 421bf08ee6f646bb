"""A Laplacian pyramid for pictures of any size, and local statistics of its bands."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import blur, channel_mean, downsample, upsample


def halve(pictures: Tensor) -> Tensor:
    height, width = pictures.shape[2:]
    if height % 2 or width % 2:
        return functional.interpolate(pictures, (-(-height // 2), -(-width // 2)), mode="area")
    return downsample(pictures, 2)


def fit(pictures: Tensor, size: Sequence[int]) -> Tensor:
    """At another size, without aliasing."""
    if tuple(pictures.shape[2:]) == tuple(size):
        return pictures
    factor = pictures.shape[2] // size[0]
    if tuple(pictures.shape[2:]) == (factor * size[0], factor * size[1]):
        return downsample(pictures, factor)
    if pictures.shape[2] >= size[0] and pictures.shape[3] >= size[1]:
        return functional.interpolate(pictures, tuple(size), mode="area")
    return upsample(pictures, tuple(size))


def at_most(pictures: Tensor, size: Sequence[int]) -> Tensor:
    """`fit`, but never larger."""
    return fit(pictures, [min(pair) for pair in zip(pictures.shape[2:], size, strict=True)])


def split_bands(pictures: Tensor, count: int) -> list[Tensor]:
    """`count` bands: two at full size, then each half the size of the one before. The last is all that is left."""
    smooth = blur(pictures)
    bands = [pictures - smooth]
    pictures = smooth
    for _ in range(count - 2):
        small = halve(pictures)
        bands.append(pictures - upsample(small, pictures.shape[2:]))
        pictures = small
    return [*bands, pictures]


def merge_bands(bands: Sequence[Tensor]) -> Tensor:
    total = bands[-1]
    for band in bands[-2::-1]:
        total = band + fit(total, band.shape[2:])
    return total


def local_products(first: Tensor, second: Tensor) -> Tensor:
    """Their product over all channels, in windows of about 6 × 6 pixels: (batch, 1, height / 2, width / 2)."""
    return blur(halve(channel_mean(first * second)), 2)
