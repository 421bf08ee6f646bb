"""Optical flow and warping, as users call them."""

import pytest
import torch
from footage import photograph
from helpers import assert_near, seeded
from skimage import data
from torch.nn import functional

from pkf_torch import InputError
from pkf_torch.video import estimate_motion, warp

# It has detail everywhere, so its motion is nowhere in doubt.
PICTURE = photograph("gravel")


def test_flow_is_in_pixels_to_the_right_and_down_for_each_batch_item():
    shifts = torch.tensor([[[5, -2], [0, 0]], [[-11, 3], [1, 7]]])
    crops = [PICTURE[:, 200 - y : 275 - y, 300 - x : 401 - x] for x, y in shifts.flatten(0, 1).tolist()]
    second = torch.stack(crops).unflatten(0, (2, 2))
    first = PICTURE[:, 200:275, 300:401].expand_as(second)
    flow = estimate_motion(first, second)
    assert flow.shape == (2, 2, 2, 75, 101)
    # Points near the edges leave the picture.
    assert (flow - shifts[..., None, None])[..., 12:-12, 12:-12].norm(dim=2).mean((2, 3)).max() < 0.15
    assert (warp(second, flow) - first)[..., 12:-12, 12:-12].abs().mean() < 0.005


def test_flow_matches_a_stereo_pairs_measured_disparity():
    left, right, disparity = (torch.tensor(part) for part in data.stereo_motorcycle())
    first, second = (functional.avg_pool2d(part.permute(2, 0, 1) / 255, 4) for part in (left, right))
    truth = -functional.avg_pool2d(disparity[None], 4)[0] / 4
    error = (estimate_motion(first, second)[0] - truth).abs()[truth.isfinite()]
    assert error.median() < 0.3
    assert error.mean() < 0.15 * truth[truth.isfinite()].abs().mean()


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 9), (0, 3, 4, 4), (16, 5, 2)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
def test_any_size_and_type(shape, dtype):
    frames = torch.rand(shape, generator=seeded()).to(dtype)
    flow = estimate_motion(frames, frames)
    assert (flow.shape, flow.dtype) == ((*shape[:-3], 2, *shape[-2:]), dtype)
    assert torch.allclose(warp(frames, flow), frames, atol=2e-3)


def test_one_flow_moves_a_batch_and_has_a_gradient():
    ramps = torch.arange(8.0).expand(3, 1, 4, 8) * torch.tensor([1.0, 2, 3])[:, None, None, None]
    flow = torch.tensor([1.5, 0])[:, None, None].repeat(1, 4, 8).requires_grad_()
    moved = warp(ramps, flow, mode="bilinear")
    assert_near(moved[1, 0, 0], [3, 5, 7, 9, 11, 13, 14, 14], 1e-5)
    assert_near(torch.autograd.grad(moved.sum(), flow)[0][0, :, :6], torch.full((4, 6), 6.0), 1e-5)


def test_mistakes_are_named():
    frame = torch.zeros(3, 8, 8)
    with pytest.raises(InputError, match="one shape"):
        estimate_motion(frame, frame[:, :4])
    with pytest.raises(InputError, match="NaN"):
        estimate_motion(frame, frame / 0)
    with pytest.raises(InputError, match=r"pass \(2, 8, 8\)"):
        warp(frame, torch.zeros(8, 8, 2))
