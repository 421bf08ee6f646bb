"""Finding what lasts for one frame and fits neither of its neighbours, and pixels that are stuck."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.linalg import holds
from pkf_torch.ops.imaging import blur, downsample, pad_to_multiple, per_item, upsample

# A speck stands out from both neighbours by this much and this share of their brightness, plus so many times the noise
# and the local misfit of the motion.
_LEAST_CONTRAST = 0.02
_CONTRAST_SHARE = 0.04
_NOISE_MARGIN = 2.5
_MISFIT_MARGIN = 3.5
# A pixel that misses both neighbours by more than this counts for no more in that misfit.
_MISS = 0.12
# Up to so many pixels along a speck or a hair, this share of that threshold is enough.
_GROWTH = 10
_EDGE_SHARE = 0.35
# With one neighbour only, the threshold is this many times higher.
_ONE_SIDED = 1.5
_HOT_CONTRAST = 0.15
# Something that flies is looked for up to this many cells away, and has this share of its contrast there.
_CELL = 4
_FLIGHT = 6
_LIKE = 0.45


def highest_near(pictures: Tensor) -> Tensor:
    """The largest value within one pixel."""
    return _near(pictures, torch.maximum)


def _near(pictures: Tensor, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    padded = functional.pad(pictures, (1, 1, 1, 1), mode="replicate")
    rows = pick(pick(padded[..., :-2, :], padded[..., 2:, :]), padded[..., 1:-1, :])
    return pick(pick(rows[..., :-2], rows[..., 2:]), rows[..., 1:-1])


def local_mean(pictures: Tensor, cell: int = 4) -> Tensor:
    """Over about 5 × 5 cells."""
    return upsample(_cell_means(pictures, cell), pictures.shape[2:])


def _cell_means(pictures: Tensor, cell: int) -> Tensor:
    if min(pictures.shape[2:]) < cell:
        return pictures.mean((2, 3), keepdim=True)
    return blur(downsample(pictures, cell), 3)


def lit_like(other: Tensor, frame: Tensor, specks: Tensor | None = None) -> Tensor:
    """A neighbouring frame with this one's local brightness, to which specks count little, and known ones nothing."""
    change = frame - other
    overall = change[..., ::8, ::8].flatten(2).median(2).values[..., None, None]
    local = change.sub_(overall).clamp(-0.04, 0.04)
    local = _cell_means(local if specks is None else local.masked_fill(specks, 0), _CELL)
    return other + upsample(local + overall, frame.shape[2:])


def in_view(motions: Sequence[Tensor], size: Sequence[int]) -> Tensor:
    """The pixels that none of the motions takes out of the picture, judged by the motion along each edge."""
    height, width = size
    stacked = torch.stack(list(motions)).detach()
    least, most = stacked.amin(0), stacked.amax(0)
    y, x = ((2 * torch.arange(side, device=least.device) + 1) / side - 1 for side in size)
    sides = torch.cat([least[:, :1, :, :1], most[:, :1, :, -1:]], 1)
    left, right = upsample(sides.mT, (1, height)).mT.split(1, 1)
    top, bottom = upsample(torch.cat([least[:, 1:, :1], most[:, 1:, -1:]], 1), (1, width)).split(1, 1)
    return (x > -1 - left) & (x < 1 - right) & (y[:, None] > -1 - top) & (y[:, None] < 1 - bottom)


def find_specks(
    frame: Tensor,
    before: Tensor,
    after: Tensor,
    speckles: Tensor,
    one_sided: Tensor,
    strength: float,
    *,
    may_look: bool,
) -> Tensor:
    """A mask, from grey pictures whose neighbours have been moved onto the frame and lit like it.

    `speckles` is what was taken out of `before`. `one_sided`, (batch,), marks the items whose two neighbours are one
    and the same. `strength` divides the threshold. If it `may_look` at the values, it skips needless work.
    """
    upper, lower = torch.maximum(before, after), torch.minimum(before, after)
    away = torch.stack([frame[..., ::5, ::5] - other[..., ::5, ::5] for other in (before, after)])
    noise = per_item(away.abs().flatten(2).median(2).values.amin(0)) / 0.954
    above, below = frame - upper, lower - frame
    threshold = _threshold(upper, lower, torch.minimum(above.abs(), below.abs()), noise).div_(strength)
    # Comparing with the range around each pixel forgives motion that is a pixel out.
    highest = highest_near(upper)
    lowest = _near(lower, torch.minimum)
    # A thin line is brighter when it falls on a pixel than between two, by up to the range around it.
    own_range = (highest - lowest).sub_(5 * noise).relu_()
    excess = torch.maximum(frame - highest, lowest - frame).sub_(own_range)
    seeds = excess > threshold
    if not (may_look and holds(~one_sided)):
        # With one neighbour, a speck could as well be its own. It is in whichever stands out from what is around it.
        stands_out = (frame - local_mean(frame)).abs() > (before - local_mean(before)).abs() + threshold / 2
        seeds = seeds & (~per_item(one_sided) | (stands_out & (excess > _ONE_SIDED * threshold)))
    if may_look and holds(~seeds):
        return seeds
    seeds = seeds & ~_flying(frame, before + speckles, after, one_sided)
    edge = torch.add(noise, own_range.add_(threshold), alpha=_EDGE_SHARE)
    likely = torch.cat([above > edge, below > edge], 1)
    bright, dark = _grown(seeds & likely, likely).split(1, 1)
    # The rim of a speck is too faint to be found, and would stay as its outline.
    return _widened(bright | dark | seeds)


def blob_count(mask: Tensor) -> Tensor:
    """The separate parts of each mask, less the holes in them, by Euler's formula: (batch,)."""
    across = mask[..., 1:] & mask[..., :-1]
    down = mask[:, :, 1:] & mask[:, :, :-1]
    squares = across[:, :, 1:] & across[:, :, :-1]
    points, rows, columns, faces = (part.sum((1, 2, 3)) for part in (mask, across, down, squares))
    return (points - rows - columns + faces).clamp_min(0)


def _threshold(upper: Tensor, lower: Tensor, miss: Tensor, noise: Tensor) -> Tensor:
    """From the brighter and the darker neighbour, and by how much the frame misses the nearer."""
    # Where the motion is wrong the neighbours miss each other, or the frame misses both over much of the area.
    apart = _cell_means((upper - lower).clamp_max_(0.2), _CELL) / 1.5
    missed = _cell_means(miss.clamp_max(_MISS), 2 * _CELL) / _MISS
    # The power keeps a large hair from hiding behind its own misfit.
    misfit = torch.maximum(apart, upsample(_MISS * missed**1.3, apart.shape[2:]))
    margin = _LEAST_CONTRAST + _NOISE_MARGIN * noise + _MISFIT_MARGIN * (misfit - 1.13 * noise).relu()
    return torch.add(upsample(margin, upper.shape[2:]), upper + lower, alpha=_CONTRAST_SHARE / 2)


def _grown(mask: Tensor, allowed: Tensor) -> Tensor:
    for _ in range(_GROWTH):
        mask = _widened(mask) & allowed
    return mask


def _widened(mask: Tensor) -> Tensor:
    padded = functional.pad(mask, (1, 1, 1, 1))
    rows = padded[..., :-2, :] | padded[..., 2:, :] | padded[..., 1:-1, :]
    return rows[..., :-2] | rows[..., 2:] | rows[..., 1:-1]


def _flying(frame: Tensor, before: Tensor, after: Tensor, one_sided: Tensor) -> Tensor:
    """Where the frame has something that the neighbours have too, at equal steps to either side."""
    usual = torch.maximum(torch.minimum(before, after), torch.minimum(torch.maximum(before, after), frame))
    own = frame - usual
    # With one neighbour there is no majority, and each of the two is judged by the other.
    changes = blur(torch.cat([own, before - usual, after - torch.lerp(usual, frame, per_item(one_sided).to(frame))], 1))
    cells = torch.cat([_cell_peaks(changes, torch.maximum), -_cell_peaks(changes, torch.minimum)]).relu()
    # Bytes are quicker to search.
    peak, earlier, later = highest_near(cells).mul_(510).clamp_max_(255).byte().split(1, 1)
    rows, columns = peak.shape[2:]
    earlier, later = (functional.pad(part, (_FLIGHT,) * 4) for part in (earlier, later))
    earlier = earlier.masked_fill(per_item(one_sided.repeat(2)), 255).unfold(3, columns, 1)
    earlier = earlier.contiguous()
    later = later.unfold(3, columns, 1).flip(3).contiguous()
    paths = (
        torch.minimum(earlier.narrow(2, down, rows), later.narrow(2, 2 * _FLIGHT - down, rows))
        for down in range(2 * _FLIGHT + 1)
    )
    support = functools.reduce(torch.maximum, paths).amax(3)
    is_flying = (support > _LIKE * peak).repeat_interleave(_CELL, 3).repeat_interleave(_CELL, 2)
    bright, dark = is_flying[..., : frame.shape[2], : frame.shape[3]].chunk(2)
    return (bright & (own > 0)) | (dark & (own < 0))


def _cell_peaks(pictures: Tensor, pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    pictures = pad_to_multiple(pictures, _CELL)
    rows = functools.reduce(pick, (pictures[..., first::_CELL, :] for first in range(_CELL)))
    return functools.reduce(pick, (rows[..., first::_CELL] for first in range(_CELL)))


def mend_hot_pixels(frame: Tensor, other: Tensor, *, may_look: bool) -> Tensor:
    """Single samples far brighter than a smooth ring around them take that ring's level, if `other` has them too.

    That is another frame, as it lies. A dot that moves, as in credits, is real. If it `may_look` at the values,
    it stops early where there are none.
    """
    padded = functional.pad(frame, (1, 1, 1, 1), mode="reflect" if min(frame.shape[2:]) > 1 else "replicate")

    def ring(pick: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        beside = pick(padded[..., :-2], padded[..., 2:])
        rows = pick(beside, padded[..., 1:-1])
        return pick(pick(rows[..., :-2, :], rows[..., 2:, :]), beside[..., 1:-1, :])

    highest = ring(torch.maximum)
    lasting = torch.minimum(frame, other + _HOT_CONTRAST / 2) - highest
    if may_look and holds(lasting.amax() <= _HOT_CONTRAST):
        return frame
    lowest = ring(torch.minimum)
    is_hot = (lasting > _HOT_CONTRAST) & (frame - highest > _HOT_CONTRAST + 2 * (highest - lowest))
    return torch.where(is_hot, (highest + lowest) / 2, frame)
