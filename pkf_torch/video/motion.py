"""Optical flow between frames, and moving frames along it."""

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.linalg import occurs
from pkf_torch.ops import motion
from pkf_torch.ops.flow import dense_flow
from pkf_torch.ops.frames import as_floats, check_size
from pkf_torch.ops.imaging import few_channels
from pkf_torch.statespace.checks import ArrayLike, as_tensor


@torch.no_grad()
def estimate_motion(first: ArrayLike, second: ArrayLike) -> Tensor:
    """The optical flow: how far each point of `first` moves to be in `second`. It needs no weights.

    `warp(second, flow)` then looks like `first`. No gradient passes through it.

    Args:
        first: (*batch, channels, height, width), of any size and in any units.
        second: of the same shape.

    Returns:
        (*batch, 2, height, width), in pixels: to the right, then down.
    """
    start, end = _checked("first", first), _checked("second", second)
    if start.shape != end.shape:
        raise InputError(f"first has shape {tuple(start.shape)}, but second {tuple(end.shape)}: pass one shape.")
    shape = (*start.shape[:-3], 2, *start.shape[-2:])
    if not start.numel():
        return start.new_empty(shape)
    pair = [few_channels(_working(part, start)) for part in (start, end)]
    if any(occurs(~part.isfinite()) for part in pair):
        raise InputError("the frames have NaN or infinite values: fill them first.")
    return motion.in_pixels(dense_flow(*pair)).to(start).reshape(shape)


def warp(frames: ArrayLike, flow: ArrayLike, *, mode: str = "bicubic") -> Tensor:
    """Frames in which each pixel takes the value at its place plus its flow. Beyond an edge, that is the edge's.

    Gradients pass to both.

    Args:
        frames: (*batch, channels, height, width).
        flow: (*batch, 2, height, width), in pixels, as `estimate_motion` gives it. The batch axes broadcast.
        mode: "bicubic", "bilinear" or "nearest".
    """
    pictures, offsets = _checked("frames", frames), _checked("flow", as_tensor("flow", flow) * 1.0)
    if mode not in ("bicubic", "bilinear", "nearest"):
        raise InputError(f'mode is {mode!r}: pass "bicubic", "bilinear" or "nearest".')
    pairs = zip(pictures.shape[:-3][::-1], offsets.shape[:-3][::-1], strict=False)
    if offsets.shape[-3:] != (2, *pictures.shape[-2:]) or any(1 not in pair and pair[0] != pair[1] for pair in pairs):
        wanted = (*pictures.shape[:-3], 2, *pictures.shape[-2:])
        raise InputError(f"flow has shape {tuple(offsets.shape)}: pass {wanted}.")
    batch = torch.broadcast_shapes(pictures.shape[:-3], offsets.shape[:-3])
    pictures, offsets = (part.expand(*batch, -1, -1, -1) for part in (pictures, offsets))
    if not pictures.numel():
        return pictures.clone()
    moved = motion.warp(_working(pictures, pictures), motion.from_pixels(_working(offsets, pictures)), mode)
    return moved.to(pictures).reshape(pictures.shape)


def _checked(name: str, frames: ArrayLike) -> Tensor:
    tensor = as_floats(as_tensor(name, frames))
    if tensor.ndim < 3 or 0 in tensor.shape[-3:]:
        raise InputError(f"{name} has shape {tuple(tensor.shape)}: pass (*batch, channels, height, width).")
    check_size(f"each picture of {name}", tensor.shape[-1], tensor.shape[-2])
    return tensor


def _working(pictures: Tensor, like: Tensor) -> Tensor:
    """With one batch axis, and in at least single precision, which places in a picture need."""
    return pictures.to(like.device, torch.promote_types(like.dtype, torch.float32)).reshape(-1, *pictures.shape[-3:])
