"""The learned Kalman filter."""

import functools
import math

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.linalg import needs_gradients
from pkf_torch.ops.imaging import upsample
from pkf_torch.ops.motion import in_pixels, pixel_centres
from pkf_torch.video.models.recurrent.banding import in_bands
from pkf_torch.video.models.recurrent.estimate import ALIGNMENT, DamageLevels, Estimate, Readout
from pkf_torch.video.models.recurrent.layers import Pointwise, UNet, as_features, convolution, luma
from pkf_torch.video.models.recurrent.motion import MotionNetwork, without_padding
from pkf_torch.video.models.recurrent.state import FilterState, gated_update, predict

# Even on a still picture, each frame counts for this much.
_LEAST_GAIN = 0.02
# With more pixels than this in a batch of frames, features are kept in half precision.
LARGE_FRAME = 2**19


class RecurrentFilter(nn.Module):
    """A Kalman filter on frames, whose gain a U-Net sets in place of the Riccati recursion.

    The features in its state stand for the error's covariance, and for detail finer than a pixel.

    Args:
        width: the channels at the frame's size.
        middle_width: those at half of it.
        deep_width: those at a quarter and an eighth.
    """

    def __init__(self, *, width: int, middle_width: int, deep_width: int) -> None:
        super().__init__()
        if width % 4:
            raise InputError(f"the filter's width is {width}: pass a multiple of 4.")
        self.width = width
        self.motion = MotionNetwork(width)
        self.enter = convolution(16, width, bias=True)
        self.read_fine = Pointwise(width, width, 0.5)
        self.read_coarse = Pointwise(width // 2, deep_width, 0.5)
        self.unet = UNet((width, middle_width, deep_width, deep_width), down=(1, 1, 1, 2), up=(2, 2, 1))
        self.write_fine = Pointwise(width, 2 * width, 0.5, bias=True)
        self.write_coarse = Pointwise(deep_width, width + 8, 0.5, bias=True)
        self.leave = convolution(width, 8, 0.02, bias=True)
        self.readout = Readout(width)

    def initial_state(self, frame: Tensor) -> FilterState:
        """The state before a stream's first frame."""
        batch, _, height, width = frame.shape
        dtype = self.storage_dtype(frame)
        fine = frame.new_zeros(batch, height, width, self.width, dtype=dtype).permute(0, 3, 1, 2)
        coarse = frame.new_zeros(batch, self.width // 2, height // ALIGNMENT, width // ALIGNMENT)
        return FilterState(frame, frame, fine, coarse)

    def storage_dtype(self, frames: Tensor) -> torch.dtype:
        """That of the features that are kept between frames. bfloat16 is too coarse for the small steps they take."""
        is_large = frames[:, 0].numel() > LARGE_FRAME and not needs_gradients(frames, self.enter.weight)
        return torch.float16 if is_large or self.enter.weight.dtype == torch.float16 else frames.dtype

    def forward(self, frame: Tensor, state: FilterState, level: Tensor) -> tuple[Estimate, FilterState]:
        """One step. The arguments are those of `step`."""
        return self.step(frame, state, level, self.motion_passes(frame, state)[-1])

    def motion_passes(self, frame: Tensor, state: FilterState) -> list[Tensor]:
        return self.motion(luma(state.picture.detach()), luma(frame))

    def step(self, frame: Tensor, state: FilterState, level: Tensor, motion: Tensor) -> tuple[Estimate, FilterState]:
        """Predict, take the innovation, set the gain, and update.

        Args:
            frame: y, RGB in [0, 1], (batch, 3, height, width), with sides that are multiples of 8.
            state: x, after the last frame.
            level: (batch, 2), the damage's RMS in luma and in chroma, or zeros where that is not known.
            motion: the last of the `motion_passes`.

        Returns:
            The estimate, and the state after this frame.
        """
        motion = without_padding(motion, frame.shape[2:])
        predicted = predict(state, motion)
        innovation = frame - predicted.picture

        entered = self._evidence(frame, innovation, predicted, motion, level)
        top, bottom = self.unet(entered, self.read_coarse(predicted.coarse))
        gain, correction = self._gain(top, frame)

        picture = predicted.picture + gain * innovation + correction
        fine = in_bands(self._updated_fine, [predicted.fine, top], into=predicted.fine)
        written = self.write_coarse(bottom)
        coarse = gated_update(predicted.coarse, written[:, : self.width])

        log_levels = written[:, -len(DamageLevels._fields) :].to(frame.dtype) - 3.5
        return Estimate(frame, picture, (top, fine), log_levels, motion), FilterState(picture, frame, fine, coarse)

    def _evidence(
        self, frame: Tensor, innovation: Tensor, predicted: FilterState, motion: Tensor, level: Tensor
    ) -> Tensor:
        """What the U-Net sets the gain by."""
        motion = upsample(motion.detach(), frame.shape[2:])
        has_entered = (motion + pixel_centres(motion)).abs().amax(1, keepdim=True) > 1
        maps = [frame, innovation, predicted.frame, in_pixels(motion), has_entered, predicted.fine]
        return in_bands(functools.partial(self._entered, level), maps, margin=1)

    def _entered(self, level: Tensor, *maps: Tensor) -> Tensor:
        frame, innovation, last_frame, flow, has_entered, fine = maps
        # Where within a pixel the last frame took its samples tells detail from its aliases.
        phase = 2 * math.pi * flow
        planes = [
            3 * (frame - 0.45),
            6 * innovation,
            3 * (frame - last_frame),
            phase.sin() / 2,
            (phase.cos() - 1) / 4,
            has_entered.to(frame.dtype),
            (40 * level).sqrt()[..., None, None].expand(-1, -1, *frame.shape[2:]),
        ]
        return self.enter(as_features(planes, self.enter), added=self.read_fine(fine))

    def _gain(self, top: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """K, for each pixel and colour, and a correction for what no gain can mend, such as a codec's blocks."""
        correction, kept, is_damaged = self.leave(top)[:, :7].to(frame.dtype).contiguous().split([3, 3, 1], 1)
        # One gate shuts both, and so leaves a clean frame as it is.
        is_damaged = (is_damaged + 1).sigmoid()
        gain = 1 - (1 - _LEAST_GAIN) * is_damaged * (kept - 1).sigmoid()
        return gain, 0.1 * is_damaged * correction

    def _updated_fine(self, predicted: Tensor, top: Tensor) -> Tensor:
        outputs = self.write_fine(top)
        # The processor is slow at arithmetic in half precision.
        working = torch.promote_types(predicted.dtype, torch.float32) if predicted.is_cpu else predicted.dtype
        return gated_update(predicted.to(working), outputs).to(predicted.dtype)
