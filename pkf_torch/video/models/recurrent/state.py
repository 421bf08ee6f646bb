"""The filter's state, and the two things that are done to its features: moving them and updating them."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch import native
from pkf_torch.linalg import needs_gradients
from pkf_torch.ops.imaging import downsample, upsample
from pkf_torch.ops.motion import pixel_centres, warp
from pkf_torch.video.models.recurrent.banding import in_bands


class FilterState(NamedTuple):
    """What is known after a frame. Each map is (batch, channels, rows, columns).

    Attributes:
        picture: the estimate, in RGB.
        frame: the observation.
        fine: features at twice the frame's size, so that moving them keeps what lies between pixels. They are folded
            to the frame's size, as by `pixel_unshuffle`.
        coarse: features at an eighth of the frame's size.
    """

    picture: Tensor
    frame: Tensor
    fine: Tensor
    coarse: Tensor


def predict(state: FilterState, motion: Tensor) -> FilterState:
    """x⁻ = A x, where A moves everything along the motion."""
    coarse = warp(state.coarse, downsample(motion.detach(), 2), "bilinear")
    return FilterState(warp(state.picture, motion), state.frame, warp_folded(state.fine, motion), coarse)


def warp_folded(fine: Tensor, motion: Tensor) -> Tensor:
    """Bilinear `warp` of folded features, with the channels last in memory."""
    height, width = fine.shape[2:]
    places = upsample(motion, (2 * height, 2 * width))
    if native.is_supported("warp_folded", places, channels=fine.shape[1]) and not needs_gradients(fine):
        moved = native.call("warp_folded", source=fine.permute(0, 2, 3, 1).to(places.dtype), motion=places)
        return moved.permute(0, 3, 1, 2).to(fine.dtype)
    # Half precision could not tell one place in a frame from the next.
    unfolded = functional.pixel_shuffle(fine, 2).to(motion.dtype)
    sampled = functools.partial(_sampled, unfolded, fine.dtype)
    return in_bands(sampled, [fine, places + pixel_centres(places)])


def _sampled(unfolded: Tensor, dtype: torch.dtype, _: Tensor, places: Tensor) -> Tensor:
    moved = functional.grid_sample(unfolded, places.permute(0, 2, 3, 1), "bilinear", "border", align_corners=False)
    return functional.pixel_unshuffle(moved, 2).to(dtype, memory_format=torch.channels_last)


def gated_update(predicted: Tensor, outputs: Tensor) -> Tensor:
    """x = x⁻ + K (z − x⁻), for a bounded z and a K from 0 to 1, so that no feature can grow without limit.

    `outputs` holds z before its tanh, and then the logits of K.
    """
    if native.is_supported("gated_update", predicted, outputs):
        maps = {"predicted": predicted.permute(0, 2, 3, 1), "outputs": outputs.permute(0, 2, 3, 1)}
        return native.call("gated_update", **maps).permute(0, 3, 1, 2)
    measured, gain = outputs.to(predicted.dtype).chunk(2, 1)
    return torch.lerp(predicted, measured.tanh(), gain.sigmoid())
