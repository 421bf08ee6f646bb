"""The camera's own motion between two pictures, apart from that of the things in them.

A pose is a similarity, (..., 4): a shift in x and in y, the log of a zoom, and an angle. It acts about the picture's
centre, and lengths are in RMS radii of the picture, so equal numbers move the pixels about equally far.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import blur, constants, downsample, or_one
from pkf_torch.ops.motion import pixel_centres, slopes, warp

# The pictures are judged in cells, of which about so many fit the shorter side.
_CELLS = 14
# So many pairs of cells each propose a pose, and a cell agrees with one to within this many pixels.
_PROPOSALS = 96
_AGREES = 0.5
# A cell with this share of the usual detail has half a vote.
_FAINT = 0.1
# No cell is taken to fit better than this many pixels, nor than this share of the cells do.
_LEAST_MISFIT = 0.1
_BEST_SHARE = 0.2
_WARPS = 2
_REWEIGHTINGS = 3
# Errors are alike within each of these regions.
_REGIONS = (4, 4)
# A cell's vote counts by its trust, which follows its agreement at this rate, and by up to this much more at the rim.
_RIM_TRUST = 0.5
_TRUST_RATE = 0.2


class CameraStep(NamedTuple):
    pose: Tensor  # (batch, 4): takes each point of a picture to where it was in the one before
    error_var: Tensor  # (batch, 4)
    trust: Tensor  # (batch, 1, rows, columns): how far each cell has lately moved with the camera


def half_sides(like: Tensor, pixel_aspect: float) -> Tensor:
    """Half of such a picture's width and height, in its RMS radius: (2,)."""
    width, height = like.shape[3] * pixel_aspect, like.shape[2]
    return constants([side * math.sqrt(3) / math.hypot(width, height) for side in (width, height)], like)


def turned(points: Tensor, poses: Tensor) -> Tensor:
    """Points, (..., 2), zoomed and turned by the poses, but not shifted."""
    x, y = points.unbind(-1)
    zoom = poses[..., 2].exp()
    cos, sin = zoom * poses[..., 3].cos(), zoom * poses[..., 3].sin()
    return torch.stack([cos * x - sin * y, sin * x + cos * y], -1)


def inverse(poses: Tensor) -> Tensor:
    return -torch.cat([turned(poses[..., :2], -poses), poses[..., 2:]], -1)


def composed(outer: Tensor, inner: Tensor) -> Tensor:
    """The poses that apply `inner` and then `outer`."""
    outer, inner = torch.broadcast_tensors(outer, inner)
    return outer + torch.cat([turned(inner[..., :2], outer), inner[..., 2:]], -1)


def pose_motion(poses: Tensor, places: Tensor, sides: Tensor) -> Tensor:
    """How far poses, (batch, 4), move places from -1 to 1, (batch or 1, 2, rows, columns), as `warp` takes it."""
    unit = torch.eye(2, dtype=poses.dtype, device=poses.device)
    linear = (turned(unit, poses[:, None]) - unit).mT * sides / sides[:, None]
    motion = linear @ places.flatten(2) + (poses[:, :2] / sides)[..., None]
    return motion.unflatten(2, places.shape[2:])


def camera_step(previous: Tensor, current: Tensor, motion: Tensor, trust: Tensor | None, sides: Tensor) -> CameraStep:
    """The one pose that most of the picture follows.

    The cells vote on the poses that `motion` suggests, and the winner is refined on the pictures themselves.

    Args:
        previous: the picture before, as `fine_detail` gives it: (batch, 1, height, width).
        current: the same of this picture.
        motion: a rough one from `previous` to `current`.
        trust: that of the step before, or None.
        sides: as `half_sides` gives them.
    """
    size = current.shape[2:]
    cell = max(min(size) // _CELLS, 1)
    places = pixel_centres(current)[None]
    # How the motion in pixels at each cell depends on a small pose: (cells, 2, 4).
    centres = downsample(places, cell)
    half_size = constants([size[1] / 2, size[0] / 2], current)
    jacobian = _jacobian(centres[0].flatten(1).T * sides) * (half_size / sides)[:, None]

    dx, dy = slopes(current)
    detail = downsample(dx * dx + dy * dy, cell)
    unexplained = downsample((current - warp(previous, motion, "bilinear")).square(), cell)
    votes = detail / or_one(detail + _FAINT * detail.mean((2, 3), keepdim=True) + unexplained / _AGREES**2)
    trust = torch.zeros_like(votes) if trust is None else trust
    # What moves by itself is usually in the middle.
    votes = votes * (trust + _RIM_TRUST * centres.abs().amax(1, keepdim=True))
    flow = fit(motion, centres.shape[2:]).flatten(2).mT * half_size
    pose = _elected(flow, votes.flatten(1), jacobian)

    for _ in range(_WARPS):
        moved_by = pose_motion(pose, places, sides)
        moved = warp(previous, moved_by, "bilinear")
        is_seen = (places + moved_by).abs().amax(1, keepdim=True) < 1
        dx, dy = slopes((current + moved) / 2)
        terms = torch.cat([dx, dy, current - moved], 1) * is_seen
        products = downsample((terms[:, :, None] * terms[:, None]).flatten(1, 2), cell)
        change, error_var, agreement = _refinement(products.unflatten(1, (3, 3)), jacobian)
        pose = pose + change
    return CameraStep(pose, error_var, torch.lerp(trust, agreement.view_as(trust), _TRUST_RATE))


def leap(previous: Tensor, current: Tensor) -> Tensor:
    """The one shift that best matches two `fine_detail`s, however far, as a motion: (batch, 2, 1, 1)."""
    # Every place counts alike, whatever its contrast.
    before, now = (torch.fft.rfft2(downsample(part, 2).sign()) for part in (previous, current))
    size = [side // 2 for side in current.shape[2:]]
    peak = torch.fft.irfft2(before * now.conj_physical(), size).flatten(1).argmax(1)
    shares = torch.stack([peak % size[1] / size[1], peak // size[1] / size[0]], 1).to(current)
    return 2 * (shares - shares.round())[..., None, None]


def fine_detail(grey: Tensor) -> Tensor:
    """Without the finest noise or the shading, and in its own contrast, so that flicker is not taken for motion."""
    smooth = blur(grey)
    detail = smooth - blur(smooth, 8)
    return detail * or_one(detail.square().mean((1, 2, 3), keepdim=True)).rsqrt()


def _jacobian(points: Tensor) -> Tensor:
    x, y = points.unbind(-1)
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    return torch.stack([one, zero, x, -y, zero, one, y, x], -1).unflatten(-1, (2, 4))


def _elected(flow: Tensor, votes: Tensor, jacobian: Tensor) -> Tensor:
    """Of no motion and the poses that pairs of cells propose, the one with most votes. `flow` is (batch, cells, 2)."""
    # Two irrational strides spread the pairs evenly over the better half of the cells.
    order = torch.arange(_PROPOSALS, device=flow.device)[:, None] * constants([0.7548777, 0.5698403], flow)
    ranks = ((order + constants([0, 0.5], flow)).frac() * (votes.shape[1] / 2)).long()
    pairs = votes.argsort(dim=1, descending=True, stable=True)[:, ranks]
    design = jacobian[pairs].flatten(2, 3)
    seen = flow[:, None].take_along_dim(pairs[..., None], 2).flatten(2)
    poses = (_inverted(design.mT @ design) @ design.mT @ seen[..., None])[..., 0]
    poses = functional.pad(poses, (0, 0, 1, 0))
    misses = (torch.einsum("cij,bpj->bpci", jacobian, poses) - flow[:, None]).square().sum(3)
    support = (votes[:, None] / (1 + misses / _AGREES**2)).sum(2)
    return poses.take_along_dim(support.argmax(1)[:, None, None], 1)[:, 0]


def _refinement(products: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A Lucas–Kanade step in which each cell counts by how well it fits; its error's variance; and those weights.

    `products`, (batch, 3, 3, rows, columns), are those of the two slopes and the change.
    """
    grid = products.shape[3:]
    products = products.flatten(3).movedim(3, 1)
    structure, pull, energy = products[..., :2, :2], products[..., :2, 2:], products[..., 2, 2]
    detail = structure[..., 0, 0] + structure[..., 1, 1]
    faint = or_one(_FAINT * detail.mean(1, keepdim=True))
    information = jacobian.mT @ structure @ jacobian
    gradient = jacobian.mT @ pull
    change = torch.zeros_like(gradient[:, :1])
    for _ in range(_REWEIGHTINGS):
        left = energy + (change.mT @ (information @ change - 2 * gradient))[..., 0, 0]
        # In square pixels. A blank cell counts as one that is a pixel out.
        misfit = (left.relu() + faint / 10) / (detail + faint / 10)
        best = misfit.quantile(_BEST_SHARE, 1, keepdim=True) + _LEAST_MISFIT**2
        agreement = (2 * best / (best + misfit)).clamp_max(1).square()
        weights = (agreement / (detail + faint))[..., None, None]
        covariance = _inverted((weights * information).sum(1, keepdim=True))
        change = covariance @ (weights * gradient).sum(1, keepdim=True)
    # The regions' own pulls on the pose show its error, whatever caused it.
    pulls = (covariance @ (weights * (gradient - information @ change)))[..., 0].mT.unflatten(2, grid)
    regional = functional.adaptive_avg_pool2d(pulls, _REGIONS) * grid.numel() / math.prod(_REGIONS)
    return change[:, 0, :, 0], regional.square().sum((2, 3)), agreement


def _inverted(information: Tensor) -> Tensor:
    """What the pictures do not show, such as motion along stripes, is taken to be none."""
    ridge = 1e-4 * information.diagonal(dim1=-2, dim2=-1).mean(-1) + 1e-6
    unit = torch.eye(4, dtype=information.dtype, device=information.device)
    return torch.linalg.inv_ex(information + ridge[..., None, None] * unit).inverse
