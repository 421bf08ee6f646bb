"""Motion, moving pictures along it, and finding it by coarse-to-fine Lucas–Kanade.

Motion is (batch, 2, rows, columns), x first, in half picture sizes. So one field moves a picture of any size.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.imaging import BLANK_VARIANCE, TAPS, blur, constants, downsample, or_one, upsample


class MotionSearch(NamedTuple):
    """How motion is looked for. A network's weights depend on these, so each architecture states its own."""

    # The pyramid's levels, from half size down, and the smallest side of any.
    levels: int
    smallest_side: int
    # The side of the blocks that share one vector, in a level's pixels.
    block: int
    # Below this chi-square a motion could be noise, and following it would blur a still picture.
    significance: float
    # The spread, in a level's pixels, of the step expected at that level.
    step_spread: float
    # Whether a last step is taken at full size.
    full_size: bool
    # The steps at each level of the pyramid.
    steps: int = 1

    @property
    def window(self) -> int:
        """About how many pixels each vector is fitted to."""
        return 12 * self.block**2


_CONTRAST = 0.2
_ANY_PICTURE = MotionSearch(levels=5, smallest_side=8, block=4, significance=6.0, step_spread=0.7, full_size=False)


def estimate_motion(previous: Tensor, current: Tensor, noise_var: Tensor, search: MotionSearch) -> Tensor:
    """Where each point of `current` was in `previous`, as an offset in half picture sizes.

    The pictures are (batch, channels, height, width), and `noise_var`, (batch, 1, 1, 1), is that of `current`.
    The result has one vector for each block of the finest level: (batch, 2, rows, columns), x first.
    """
    sizes = {name: getattr(search, name) for name in ("levels", "smallest_side", "block", "steps")}
    sides = {"height": current.shape[2], "width": current.shape[3]}
    if native.is_supported("lucas_kanade", current, previous, noise_var, **sizes, **sides):
        settings = {name: getattr(search, name) for name in ("window", "step_spread", "significance")}
        given = {"previous": previous, "current": current, "noise_var": noise_var.flatten().expand(len(current))}
        return native.call("lucas_kanade", **given, **sizes, **settings, reduction=1 if search.full_size else 2)
    pyramid = [torch.cat([downsample(previous, 2), downsample(current, 2)], 1)]
    while len(pyramid) < search.levels and min(pyramid[-1].shape[2:]) >= 2 * search.smallest_side:
        pyramid.append(downsample(blur(pyramid[-1]), 2))
    motion = previous.new_zeros(len(previous), 2, 1, 1)
    coarsest = len(pyramid) - 1
    for level in (coarsest, *range(coarsest, -1, -1)):
        for _ in range(search.steps):
            motion, chi_square = _refine(motion, pyramid[level], noise_var / 4 ** (level + 1), search)
    if search.full_size:
        motion, chi_square = _refine(motion, torch.cat([previous, current], 1), noise_var, search)
    return motion * chi_square.square() / (chi_square.square() + search.significance**2)


def motion_between(previous: Tensor, current: Tensor) -> Tensor:
    """`estimate_motion` for pictures of any size and units, whose noise is not known."""
    noise_var = current.new_full((len(current), 1, 1, 1), 1e-5)
    return estimate_motion(_standardised(previous), _standardised(current), noise_var, _ANY_PICTURE)


def _standardised(pictures: Tensor) -> Tensor:
    """At a size that halves well, and in its own contrast, so that a flicker of gain is not taken for motion."""
    size = tuple(max(8 * round(side / 8), 32) for side in pictures.shape[2:])
    if size != pictures.shape[2:]:
        pictures = upsample(pictures, size)
    if native.is_supported("standardise", pictures):
        return native.call("standardise", pictures=pictures, contrast=_CONTRAST, blank=BLANK_VARIANCE)
    pictures = pictures - pictures.mean((2, 3), keepdim=True)
    return pictures * (_CONTRAST * or_one(pictures.square().mean((1, 2, 3), keepdim=True)).rsqrt())


def refined_motion(motion: Tensor, previous: Tensor, current: Tensor) -> Tensor:
    """Finer motion from a large picture to a small one, (batch, 1, height, width) each.

    The large one is moved before it is reduced, so it aliases as the small one does.
    """
    if min(current.shape[2:]) < 2:
        return motion
    scale = previous.shape[3] // current.shape[3]
    noise_var = current.new_full((len(current), 1, 1, 1), 1e-5)
    # The larger the scale, the more the small picture aliases, and the more pixels a vector needs.
    for block in (2, 2, scale // 2):
        search = _ANY_PICTURE._replace(block=block)
        moved = warp(previous, motion, "bilinear")
        dx, dy = (scale * downsample(slope, scale) for slope in slopes(moved))
        motion, _ = _solve(motion, dx, dy, current - downsample(moved, scale), noise_var, search)
    return motion


def in_pixels(motion: Tensor) -> Tensor:
    """Each vector's length in the pixels of the field itself."""
    return motion * _half_sizes(motion)


def from_pixels(flow: Tensor) -> Tensor:
    """Undoes `in_pixels`."""
    return flow / _half_sizes(flow)


def _half_sizes(field: Tensor) -> Tensor:
    return constants([field.shape[3] / 2, field.shape[2] / 2], field)[:, None, None]


def pixel_centres(like: Tensor) -> Tensor:
    """Where each pixel of such a picture lies, from -1 to 1 between its edges: (2, height, width)."""
    y, x = ((2 * torch.arange(side, device=like.device, dtype=like.dtype) + 1) / side - 1 for side in like.shape[2:])
    return torch.stack(torch.broadcast_tensors(x, y[:, None]))


def warp(pictures: Tensor, motion: Tensor, mode: str = "bicubic") -> Tensor:
    """Move pictures along `motion`, repeating their edges."""
    if mode in TAPS and native.is_supported("warp", pictures, motion):
        return native.call("warp", pictures=pictures, motion=motion, taps=TAPS[mode])
    batch, _, height, width = pictures.shape
    grid = upsample(motion, (height, width))
    grid += pixel_centres(grid)
    # On the CPU only the batch is shared among threads, so one picture goes as several bands.
    bands = 2 if batch == 1 and height % 2 == 0 else 1
    grid = grid.permute(0, 2, 3, 1).reshape(batch * bands, -1, width, 2)
    moved = functional.grid_sample(pictures.expand(batch * bands, -1, -1, -1), grid, mode, "border", False)
    return moved.transpose(0, 1).reshape(1, -1, height, width) if bands > 1 else moved


def reversed_motion(motion: Tensor) -> Tensor:
    """The motion that undoes this one. Its mere negative would do so only where the motion is even."""
    reverse = -motion
    for _ in range(4):
        reverse = -warp(motion, reverse, "bilinear")
    return reverse


def _refine(motion: Tensor, pair: Tensor, noise_var: Tensor, search: MotionSearch) -> tuple[Tensor, Tensor]:
    previous, current = pair.chunk(2, 1)
    moved = warp(previous, motion, "bilinear")
    return _solve(motion, *slopes(moved), current - moved, noise_var, search)


def slopes(pictures: Tensor) -> tuple[Tensor, Tensor]:
    if native.is_supported("slopes", pictures):
        return native.call("slopes", pictures=pictures)
    padded = functional.pad(pictures, (1, 1, 1, 1), mode="replicate")
    dx = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]).mul_(0.5)
    dy = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]).mul_(0.5)
    return dx, dy


def _block_products(dx: Tensor, dy: Tensor, change: Tensor, block: int) -> Tensor:
    """The six products of the slopes and the change, less its mean, over each block and all channels."""
    means = change.mean((2, 3))
    if native.is_supported("block_products", dx, dy, change):
        return native.call("block_products", dx=dx, dy=dy, change=change, means=means, block=block)
    change = change - means[..., None, None]
    pairs = ((dx, dx), (dx, dy), (dy, dy), (dx, change), (dy, change), (change, change))
    products = torch.cat([downsample(first * second, block) for first, second in pairs], 1)
    return products if change.shape[1] == 1 else products.unflatten(1, (6, -1)).mean(2)


def _solve(
    motion: Tensor, dx: Tensor, dy: Tensor, change: Tensor, noise_var: Tensor, search: MotionSearch
) -> tuple[Tensor, Tensor]:
    """One regularised least-squares step, and the chi-square of the whole motion against none."""
    height, width = change.shape[2:]
    sums = blur(_block_products(dx, dy, change, search.block), 2)
    start = upsample(motion, sums.shape[2:])
    if native.is_supported("motion_step", start, sums, noise_var):
        settings = {"window": search.window, "step_spread": search.step_spread, "height": height, "width": width}
        noise_var = noise_var.flatten().expand(len(sums))
        return native.call("motion_step", start=start, sums=sums, noise_var=noise_var, **settings)
    xx, xy, yy, xt, yt, tt = sums.unbind(1)
    # What motion cannot explain counts as noise, so that a cut or a splash moves nothing.
    variance = (torch.maximum(noise_var[:, 0], tt / 2) + 1e-8) / search.window
    ridge = variance / search.step_spread**2 + 0.01 * (xx + yy)
    determinant = (xx + ridge) * (yy + ridge) - xy * xy
    step_x, step_y = ((yy + ridge) * xt - xy * yt) / determinant, ((xx + ridge) * yt - xy * xt) / determinant
    start_x, start_y = start.unbind(1)
    x, y = start_x * width / 2 + step_x.clamp(-2, 2), start_y * height / 2 + step_y.clamp(-2, 2)
    chi_square = (xx * x * x + 2 * xy * x * y + yy * y * y) / variance
    return torch.stack([2 * x / width, 2 * y / height], 1), chi_square[:, None]
