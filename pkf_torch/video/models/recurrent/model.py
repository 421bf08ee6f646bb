"""One filter, whose state serves denoising, smoothing, enlarging and realism."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from pkf_torch import native
from pkf_torch.errors import InputError
from pkf_torch.runtime.hardware import has_bfloat16, memory_of, processor_has, suits_float16
from pkf_torch.video.models.limiter import Limiter
from pkf_torch.video.models.model import AnalysisNeeds, Model, ModelOptions, TooLargeError
from pkf_torch.video.models.recurrent.banding import GPU_WHOLE_PIXELS
from pkf_torch.video.models.recurrent.estimate import Readout
from pkf_torch.video.models.recurrent.filter import LARGE_FRAME, RecurrentFilter
from pkf_torch.video.models.recurrent.realism import RealismNetwork
from pkf_torch.video.models.recurrent.smoother import TwoFilterSmoother
from pkf_torch.video.models.recurrent.stages import (
    KeepSource,
    RecurrentDenoise,
    RecurrentEnlarge,
    RecurrentSmooth,
    RecurrentUpdate,
    block_length,
)
from pkf_torch.video.stages.blend import Blend, Clamp
from pkf_torch.video.stages.realism import Realism
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

if TYPE_CHECKING:
    from pkf_torch.video.models.objective import Recipe

# A little more than cinema's 4K at its tallest, 4096 × 3112.
MOST_PIXELS = 13_000_000
# At a step's peak, so many maps of the filter's width are in the weights' precision, and so many are stored features.
_WORKING_MAPS = 3
_STORED_MAPS = 3
_WORKING_MAPS_IN_SMOOTHING = 3
_WORKING_MAPS_WITHOUT_BANDS = 4
# For torch itself.
_RESERVE = 0.6e9
# The planes that a step holds at the output's size.
_OUTPUT_PLANES = 16


class RecurrentModel(Model):
    filter: RecurrentFilter
    smoother: TwoFilterSmoother
    detail: RealismNetwork

    kinds = {
        "recurrent-4": RecurrentFilter,
        "two-filter-4": TwoFilterSmoother,
        "realism-4": RealismNetwork,
        "limiter-4": Limiter,
    }

    def __init__(self, parts: dict[str, nn.Module]) -> None:
        super().__init__(parts)
        if not self.filter.width == self.smoother.width == self.detail.width:
            raise InputError("the smoother and the detail read the filter's features: give all three one width.")

    def needs(self, options: ModelOptions) -> AnalysisNeeds:
        return AnalysisNeeds(repeats=True)

    def stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        denoise = RecurrentDenoise(self.filter, tuning)
        estimate = RecurrentSmooth(self.smoother, denoise, options.lookahead) if options.lookahead else denoise
        return [estimate, Blend(tuning), *self._read_out(options, tuning)]

    def enlarging_stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        features: list[Stage[Any]] = [RecurrentDenoise(self.filter), KeepSource()] if options.scale > 1 else []
        return features + self._read_out(options, tuning)

    def unused_parts(self, options: ModelOptions) -> list[nn.Module]:
        used = self._readout(options) if options.scale > 1 else None
        parts: list[nn.Module] = [each for each in (self.filter.readout, self.smoother.readout) if each is not used]
        if used is not None:
            parts += [layer for scale, layer in used.leave.items() if scale != str(options.scale)]
        if not options.lookahead:
            parts.append(self.smoother)
        elif options.scale == 1 and not options.adds_realism:
            parts.append(self.smoother.write)
        return parts + (self.detail.unused_at(options.scale) if options.adds_realism else [self.detail])

    def use_half_precision(self, device: torch.device) -> None:
        # Without AMX, bfloat16 is no quicker than Winograd's convolution in float32.
        has_winograd = native.is_supported("convolve", torch.zeros(1))
        if suits_float16(device):
            self._keep_weights_in(torch.float16)
        elif device.type == "cpu" and has_bfloat16(device) and (processor_has("amx_bf16") or not has_winograd):
            self._keep_weights_in(torch.bfloat16)

    def recipe(self) -> "Recipe":
        from pkf_torch.video.models.recurrent.recipe import RECIPE

        return RECIPE

    def check_fits(self, size: torch.Size, like: Tensor, options: ModelOptions) -> None:
        *batch, _, height, width = size
        if height * width > MOST_PIXELS:
            raise TooLargeError(
                f"the frames are {width}×{height}, more than the best preset's limit of {MOST_PIXELS // 10**6} "
                "megapixels: choose the balanced preset, or scale them down."
            )
        needed = self._bytes_needed(torch.Size(batch).numel() * height * width, like, options)
        present = memory_of(like.device)
        if present is not None and needed > present:
            less = "a shorter lookahead" if options.lookahead else "a smaller batch" if batch else "smaller frames"
            raise TooLargeError(
                f"the best preset needs about {needed / 1e9:.1f} GB for frames of {width}×{height}, and {like.device} "
                f"has {present / 1e9:.1f}: choose the balanced preset, or {less}."
            )

    def _bytes_needed(self, pixels: int, like: Tensor, options: ModelOptions) -> float:
        working = self.filter.enter.weight.dtype.itemsize
        stored = 2 if pixels > LARGE_FRAME else like.dtype.itemsize
        for_each_channel = _WORKING_MAPS * working + _STORED_MAPS * stored
        if not like.is_cpu and pixels <= GPU_WHOLE_PIXELS:
            for_each_channel += _WORKING_MAPS_WITHOUT_BANDS * working
        if options.lookahead:
            block = block_length(options.lookahead)
            for_each_channel += _WORKING_MAPS_IN_SMOOTHING * working + 2 * block * stored
        return _RESERVE + pixels * (
            for_each_channel * self.filter.width + _OUTPUT_PLANES * options.scale**2 * like.dtype.itemsize
        )

    def _keep_weights_in(self, dtype: torch.dtype) -> None:
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
                layer.to(dtype=dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _readout(self, options: ModelOptions) -> Readout:
        return (self.smoother if options.lookahead else self.filter).readout

    def _read_out(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        stages: list[Stage[Any]] = []
        if options.scale > 1 or options.blur:
            stages.append(RecurrentEnlarge(self._readout(options), options.scale, options.blur, self._limiter, tuning))
        if options.adds_realism:
            stages.append(Realism(RecurrentUpdate(self.detail, options.scale, tuning), tuning))
        return [*stages, *self._limits(options), Clamp(tuning)]
