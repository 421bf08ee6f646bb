"""Dense optical flow that is sharp at the edges of things, for making pictures from other pictures.

It is finer and slower than `motion_between`. From coarse to fine, each pixel takes a neighbour's vector if that fits
better, and a robust Horn–Schunck step then refines them all.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native
from pkf_torch.ops.bands import fit, halve
from pkf_torch.ops.imaging import blur, constants, or_one
from pkf_torch.ops.motion import from_pixels, in_pixels, warp

# The shortest side of any level, and how many of the coarsest also search around each vector.
_COARSEST = 6
_SEARCHED_LEVELS = 3
# Neighbours this far away are tried, and must fit better by this share and this much.
_STRIDES = (3, 12)
_BETTER_SHARE = 0.1
_BETTER = 0.001
# The share of each level's slow changes that is left out, so that a change of light is not taken for motion.
_HIGH_PASS = 0.7
# The weight of smoothness, and the step in the flow and the misfit above which each counts less than its square.
_SMOOTHNESS = 0.02
_EDGE = 0.6
_MISFIT = 0.02
# Coarse levels are cheap, so they take more steps than the finest one's two.
_COARSE_STEPS = 4
_SWEEPS = 8
_MOMENTUM = 0.7


def dense_flow(start: Tensor, end: Tensor, *, halvings: int = 0) -> Tensor:
    """The motion of each point of `start` to its place in `end`, found in pictures that are halved so many times."""
    pair = torch.cat([start, end], 1)
    pair = pair - pair.mean((2, 3), keepdim=True)
    pyramid = [pair * (0.2 * or_one(pair.square().mean((1, 2, 3), keepdim=True)).rsqrt())]
    while len(pyramid) <= halvings or min(pyramid[-1].shape[2:]) >= 2 * _COARSEST:
        pyramid.append(halve(blur(pyramid[-1])))
    flow = pair.new_zeros(len(pair), 2, 1, 1)
    levels = [level - _HIGH_PASS * blur(level, 4) for level in pyramid[halvings:]]
    for depth, level in enumerate(reversed(levels)):
        flow = fit(flow, level.shape[2:])
        usual = flow.flatten(2).median(2).values[..., None, None].expand_as(flow)
        rivals = [0 * flow, usual, *(part for stride in _STRIDES for part in neighbours(flow, stride))]
        if depth < _SEARCHED_LEVELS:
            steps = (step for step in itertools.product((-2, 0, 2), repeat=2) if any(step))
            rivals += [flow + from_pixels(constants(step, flow)[:, None, None].expand_as(flow)) for step in steps]
        flow = _best(flow, rivals, level)
        for _ in range(2 if level is levels[0] else _COARSE_STEPS):
            flow = _refined(flow, level)
    return flow


def dullness(flow: Tensor) -> Tensor:
    """How much of the finest detail bicubic sampling loses along x and y: none at whole pixels, and all half way."""
    return (math.pi * in_pixels(flow)).sin().square()


def restored_detail(pictures: Tensor, dull: Tensor) -> Tensor:
    """Makes up for a `dullness`, by raising each axis's frequencies above half of its highest."""
    for axis, lost in enumerate(dull.split(1, 1)):
        finest = pictures
        for _ in range(4):
            before, after = neighbours(finest)[2 * axis : 2 * axis + 2]
            finest = (finest - (before + after) / 2) / 2
        pictures = torch.addcmul(pictures, lost, finest)
    return pictures


def inside(flow: Tensor) -> Tensor:
    """From 1 to 0, whether each pixel plus its flow is still in the picture: (batch, 1, height, width)."""
    if native.is_supported("flow_inside", flow):
        return native.call("flow_inside", flow=flow)
    height, width = flow.shape[2:]
    x, y = _targets(flow)
    return (torch.minimum(torch.minimum(x, width - 1 - x), torch.minimum(y, height - 1 - y)) + 1).clamp(0, 1)


def neighbours(pictures: Tensor, stride: int = 1) -> list[Tensor]:
    """The pixels this far to the left, to the right, above and below."""
    height, width = pictures.shape[2:]
    padded = functional.pad(pictures, (stride,) * 4, mode="replicate")
    corners = ((stride, 0), (stride, 2 * stride), (0, stride), (2 * stride, stride))
    return [padded[..., top : top + height, left : left + width] for top, left in corners]


def splat(values: Tensor, flow: Tensor) -> Tensor:
    """Each pixel's values, added in at its place plus its flow. What leaves the picture is dropped."""
    batch, channels, height, width = values.shape
    x, y = _targets(flow)
    # A margin takes what falls outside.
    x = (x + 1).clamp(0, width + 1)
    y = (y + 1).clamp(0, height + 1)
    row = width + 3
    corner = (y.long() * row + x.long()).flatten(2).expand(-1, channels, -1)
    total = values.new_zeros(batch, channels, (height + 3) * row)
    for down, share in ((0, values * (1 - y.frac())), (row, values * y.frac())):
        total.scatter_add_(2, corner + down, (share * (1 - x.frac())).flatten(2))
        total.scatter_add_(2, corner + down + 1, (share * x.frac()).flatten(2))
    return total.unflatten(2, (-1, row))[..., 1:-2, 1:-2]


def _targets(flow: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (torch.arange(side, device=flow.device) for side in flow.shape[2:])
    x, y = in_pixels(flow).split(1, 1)
    return x + columns, y + rows[:, None]


def _best(flow: Tensor, rivals: Sequence[Tensor], pair: Tensor) -> Tensor:
    start, end = pair.chunk(2, 1)

    def misfit(candidate: Tensor) -> Tensor:
        return (start - warp(end, candidate, "bilinear")).abs().mean(1, keepdim=True)

    to_beat = (1 - _BETTER_SHARE) * misfit(flow)
    is_seen = inside(flow)
    least = torch.full_like(to_beat, -_BETTER)
    for rival in rivals:
        # Only what both keep in the picture can tell them apart.
        cost = blur((misfit(rival) - to_beat) * is_seen * inside(rival), 6)
        flow = torch.where(cost < least, rival, flow)
        least = torch.minimum(cost, least)
    return flow


def _refined(flow: Tensor, pair: Tensor) -> Tensor:
    start, end = pair.chunk(2, 1)
    moved = warp(end, flow, "bilinear")
    left, right, above, below = neighbours((start + moved) / 2)
    dx = (right - left) / 2
    dy = (below - above) / 2
    change = start - moved
    weight = inside(flow) * (blur(change.square()) + _MISFIT**2).rsqrt()
    products = [dx * dx, dx * dy, dy * dy, dx * change, dy * change]
    sums = blur(torch.cat([(weight * part).mean(1, keepdim=True) for part in products], 1))
    return from_pixels(_relaxed(in_pixels(flow), sums))


def _relaxed(flow: Tensor, sums: Tensor) -> Tensor:
    """A flow in pixels, drawn towards its neighbours and towards what the `sums` of the slopes' products say."""
    if native.is_supported("relax_flow", flow, sums):
        settings = {"smoothness": _SMOOTHNESS, "edge": _EDGE, "momentum": _MOMENTUM, "sweeps": _SWEEPS}
        return native.call("relax_flow", flow=flow, sums=sums, **settings)
    xx, xy, yy, xt, yt = sums.split(1, 1)
    x, y = flow.split(1, 1)
    pull = torch.cat([xx * x + xy * y + xt, xy * x + yy * y + yt], 1)
    steps = ((other - flow).square().sum(1, keepdim=True) for other in neighbours(flow))
    ties = [_SMOOTHNESS * (step + _EDGE**2).rsqrt() for step in steps]
    xx, yy = (part + sum(ties) for part in (xx, yy))
    determinant = xx * yy - xy * xy
    diagonal = torch.cat([yy, xx], 1) / determinant
    cross = -xy / determinant
    last = flow
    for _ in range(_SWEEPS):
        target = pull
        for tie, other in zip(ties, neighbours(flow), strict=True):
            target = torch.addcmul(target, tie, other)
        solved = torch.addcmul(diagonal * target, cross, target.flip(1))
        # Chebyshev's trick, without which a shift of a whole region would take hundreds of sweeps.
        last, flow = flow, torch.lerp(last, solved, 1 + _MOMENTUM)
    return flow
