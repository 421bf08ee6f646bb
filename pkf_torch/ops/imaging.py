"""Small operations on pictures of shape (batch, channels, height, width)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native

# Orthonormal, so white noise stays white. The first row is grey.
_OPPONENT = [[3**-0.5] * 3, [2**-0.5, 0.0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]
GREY = _OPPONENT[0][0]
# How many pixels each kind of interpolation reads along an axis.
TAPS = {"bilinear": 2, "bicubic": 4}
BLANK_VARIANCE = 1e-18


def opponent_matrix() -> Tensor:
    """Maps RGB to one luma and two chroma channels. Its transpose maps back."""
    return torch.tensor(_OPPONENT)


def mix_channels(matrix: Tensor, pictures: Tensor) -> Tensor:
    sizes = {"outputs": len(matrix), "channels": pictures.shape[1]}
    if (matrix.ndim, pictures.ndim) == (2, 4) and native.is_supported("mix_channels", pictures, matrix, **sizes):
        return native.call("mix_channels", matrix=matrix, pictures=pictures)
    return (matrix.expand(len(pictures), -1, -1) @ pictures.flatten(2)).unflatten(2, pictures.shape[2:])


def constants(values: Sequence[float], like: Tensor) -> Tensor:
    """Made on the device, since a CUDA graph cannot replay a copy from the host."""
    return torch.stack([like.new_full((), value) for value in values])


def _opponent_like(pictures: Tensor) -> Tensor:
    return constants([value for row in _OPPONENT for value in row], pictures).view(3, 3)


def to_opponent(pictures: Tensor) -> Tensor:
    return mix_channels(_opponent_like(pictures), pictures)


def from_opponent(pictures: Tensor) -> Tensor:
    return mix_channels(_opponent_like(pictures).T, pictures)


def per_item(values: Tensor) -> Tensor:
    """One value for each batch item, shaped to broadcast over its picture."""
    return values[:, None, None, None]


def blur(pictures: Tensor, times: int = 1) -> Tensor:
    """The [1, 2, 1] / 4 filter along both axes, with the edges repeated."""
    if pictures.ndim == 4 and native.is_supported("blur", pictures, times=times):
        return native.call("blur", pictures=pictures, times=times)
    total = functional.pad(pictures, (times,) * 4, mode="replicate")
    for _ in range(2 * times):
        total = total[..., 1:, :] + total[..., :-1, :]
        total = total[..., 1:] + total[..., :-1]
    return total / 16**times


def downsample(pictures: Tensor, factor: int) -> Tensor:
    """The mean of each `factor` × `factor` block. Rows and columns that fill no block are dropped."""
    if pictures.ndim == 4 and native.is_supported("downsample", pictures, factor=factor):
        return native.call("downsample", pictures=pictures, factor=factor)
    # Adding slices is up to three times as fast as pooling.
    if factor == 4:
        # Whole rows are quick to add, so they go first.
        rows = pictures[..., :-3:4, :] + pictures[..., 1:-2:4, :]
        rows = rows.add_(pictures[..., 2:-1:4, :]).add_(pictures[..., 3::4, :])
        pairs = rows[..., :-1:2] + rows[..., 1::2]
        return (pairs[..., :-1:2] + pairs[..., 1::2]).mul_(1 / 16)
    if factor != 2:
        return functional.avg_pool2d(pictures, factor)
    rows = pictures[..., :-1:2, :] + pictures[..., 1::2, :]
    return (rows[..., :-1:2] + rows[..., 1::2]).mul_(0.25)


def mean_square_change(first: Tensor, second: Tensor, factor: int) -> Tensor:
    """In each `factor` × `factor` block."""
    if native.is_supported("mean_square_change", first, second):
        return native.call("mean_square_change", first=first, second=second, factor=factor)
    return downsample((first - second).square(), factor)


def upsample(pictures: Tensor, size: tuple[int, ...], mode: str = "bilinear") -> Tensor:
    if native.is_supported("upsample", pictures):
        return native.call("upsample", pictures=pictures, height=size[0], width=size[1], taps=TAPS[mode])
    return functional.interpolate(pictures, size, mode=mode)


def quadruple(pictures: Tensor) -> Tensor:
    """`upsample` to four times the size, in a fraction of torch's time."""
    if native.is_supported("upsample", pictures):
        return upsample(pictures, (4 * pictures.shape[2], 4 * pictures.shape[3]))
    return quadruple_down(quadruple_across(pictures))


def _quarters(like: Tensor) -> Tensor:
    return torch.arange(0.125, 1, 0.25, dtype=like.dtype, device=like.device)


def quadruple_across(pictures: Tensor) -> Tensor:
    if native.is_supported("upsample", pictures):
        return upsample(pictures, (pictures.shape[2], 4 * pictures.shape[3]))
    shares = _quarters(pictures)
    padded = functional.pad(pictures, (1, 1, 0, 0), mode="replicate")
    pairs = torch.stack([padded[..., :-1], padded[..., 1:]]).flatten(1)
    return (pairs.T @ torch.stack([1 - shares, shares])).view(*padded.shape[:3], -1)[..., 2:-2]


def quadruple_down(pictures: Tensor) -> Tensor:
    padded = torch.cat([pictures[:, :, :1], pictures, pictures[:, :, -1:]], 2)[:, :, :, None]
    return torch.lerp(padded[:, :, :-1], padded[:, :, 1:], _quarters(pictures)[:, None]).flatten(2, 3)[:, :, 2:-2]


def resize(pictures: Tensor, size: tuple[int, ...]) -> Tensor:
    """Resize for viewing: bicubic, without aliasing."""
    return functional.interpolate(pictures, size, mode="bicubic", antialias=True).clamp(0, 1)


def mirror_pad(pictures: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    """Pad by reflection, or by repeating the edge where the picture is too small to reflect."""
    fits = max(left, right) < pictures.shape[-1] and max(top, bottom) < pictures.shape[-2]
    return functional.pad(pictures, (left, right, top, bottom), mode="reflect" if fits else "replicate")


def pad_to_multiple(pictures: Tensor, multiple: int) -> Tensor:
    height, width = pictures.shape[-2:]
    if not (height % multiple or width % multiple):
        return pictures
    return mirror_pad(pictures, 0, -width % multiple, 0, -height % multiple)


def bicubic(pictures: Tensor, scale: int) -> Tensor:
    return upsample(pictures, (scale * pictures.shape[2], scale * pictures.shape[3]), "bicubic")


def fill_holes(pictures: Tensor, known: Tensor) -> Tensor:
    """Fill what is not `known` smoothly from around it, with ever larger averages. With nothing known, it is zero."""
    pictures = pictures * known
    if max(pictures.shape[2:]) == 1:
        return pictures
    total, weight = (functional.avg_pool2d(part, 2, ceil_mode=True) for part in (pictures, known.to(pictures)))
    coarse = fill_holes(total / weight.clamp_min(0.25), weight > 0)
    return torch.where(known, pictures, blur(upsample(coarse, pictures.shape[2:])))


def gaussian_taps(pixels: float, like: Tensor) -> Tensor:
    """A Gaussian of this standard deviation that sums to 1, with the dtype and device of `like`."""
    reach = math.ceil(4 * pixels)
    offsets = torch.arange(-reach, reach + 1, device=like.device).to(like)
    return (-(offsets / max(pixels, 1e-3)).square() / 2).softmax(0)


def gaussian_kernel(pixels: float, like: Tensor) -> Tensor:
    taps = gaussian_taps(pixels, like)
    return taps[:, None] * taps


def gaussian_blur_across(pictures: Tensor, pixels: Tensor | float) -> Tensor:
    """Along the rows alone, with the edges repeated. Each item may have its own blur, of up to 8 pixels."""
    width = pictures.shape[3]
    padded = functional.pad(pictures, (24, 24 + -(width + 48) % 32, 0, 0), mode="replicate")
    frequencies = torch.fft.rfftfreq(padded.shape[3], dtype=pictures.dtype, device=pictures.device)
    response = (-2 * (math.pi * pixels * frequencies).square()).exp()
    return torch.fft.irfft(torch.fft.rfft(padded) * response)[..., 24 : 24 + width]


def gaussian_blur(pictures: Tensor, pixels: float) -> Tensor:
    """Along the last two of any axes, with the edges mirrored."""
    if not pixels or not pictures.numel():
        return pictures
    taps = gaussian_taps(pixels, pictures)
    planes = mirror_pad(pictures.reshape(1, -1, *pictures.shape[-2:]), *[len(taps) // 2] * 4)
    for shape in ((1, -1), (-1, 1)):
        weights = taps.view(shape).expand(planes.shape[1], 1, -1, -1)
        planes = functional.conv2d(planes, weights, groups=planes.shape[1])
    return planes.reshape(pictures.shape)


def block_means(pictures: Tensor, factor: int) -> Tensor:
    """`downsample` for any leading axes, in which the blocks at the far edges may be smaller."""
    small = functional.avg_pool2d(pictures.reshape(-1, 1, *pictures.shape[-2:]), factor, ceil_mode=True)
    return small.view(*pictures.shape[:-2], *small.shape[-2:])


def channel_mean(pictures: Tensor) -> Tensor:
    if pictures.ndim == 4 and native.is_supported("channel_mean", pictures, channels=pictures.shape[1]):
        return native.call("channel_mean", pictures=pictures)
    return pictures.mean(1, keepdim=True)


def few_channels(pictures: Tensor) -> Tensor:
    """The mean of a picture's colours, or of eight groups of a map's features."""
    if pictures.shape[1] <= 4:
        return channel_mean(pictures)
    return functional.adaptive_avg_pool3d(pictures, (min(pictures.shape[1], 8), None, None))


def or_one(variances: Tensor) -> Tensor:
    """A safe divisor in any units: 1 where a picture is blank, since a tiny one would overflow the gradient."""
    return torch.where(variances > BLANK_VARIANCE, variances, 1)
