"""Fusing a blurred and a noisy file of one scene."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scipy.optimize import minimize_scalar
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.estimators.fusion import ROUNDING, correct_with_blurred, estimate_noise
from pkf_torch.storage import PathLike
from pkf_torch.video.degradations.linear import Blur
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import open_writer
from pkf_torch.video.jobs.pairing import frame_times, in_step, match_rates
from pkf_torch.video.pipeline import Pipeline
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.stages.guided import GuidedFilter
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.stream import StreamState

_WIDEST_GUESS = 16
# The power of the restorer's error, as a share of the noise's.
_ERROR_SHARE = 0.03
# A YUV file has most likely been through a codec, whose errors are too smooth to be measured as noise.
_CODEC_ERROR = 1.5 / 255


def estimate_blur(blurred: Tensor, noisy: Tensor) -> float:
    """The Gaussian blur that takes the noisy picture nearest to the blurred one, allowing for the noise it leaves."""
    blurred, noisy, level = blurred.mean(0), noisy.mean(0), estimate_noise(noisy.mean(0))

    def misfit(log_sigma: float) -> float:
        blur = Blur(math.exp(log_sigma))
        return float((blur(noisy) - blurred).square().mean() - level**2 * blur.kernel(noisy).square().sum())

    return math.exp(minimize_scalar(misfit, bounds=(math.log(0.5), math.log(_WIDEST_GUESS)), options={"xatol": 0.01}).x)


class Fusing(NamedTuple):
    restoring: StreamState
    blur: float
    level: float


class Fuse(GuidedFilter, Stage[Fusing]):
    """Restores one noisy clip, and corrects it with the blurred one that is its guide."""

    def __init__(self, restorer: Restorer, blur: float | None, least_error: float) -> None:
        super().__init__()
        self.restorer = restorer
        self.blur = blur
        self.least_error = least_error

    def advance(self, picture: Picture, memory: Fusing | None) -> tuple[Picture, Fusing]:
        assert picture.given.guide is not None
        (noisy,), (soft,) = picture.pixels, picture.given.guide
        if memory is None:
            memory = Fusing(
                self.restorer.initial_state(), estimate_blur(soft, noisy) if self.blur is None else self.blur, 0
            )
        denoised, state = self.restorer.step(noisy, memory.restoring)
        level = float(self.restorer.noise_level(state))
        floor = max(self.least_error, estimate_noise(soft))
        kernel = Blur(memory.blur).kernel(soft)
        fused = correct_with_blurred(denoised, soft, kernel, error_var=_ERROR_SHARE * level**2, noise_var=floor**2)
        return picture._replace(pixels=fused[None]), Fusing(state, memory.blur, level)


def fuse_files(
    blurred: VideoReader,
    noisy: VideoReader,
    path: PathLike,
    encoding: Encoding,
    restorer: Restorer,
    *,
    blur: float | None,
    overwrite: bool,
) -> tuple[float, float]:
    """Write the fusion, with the noisy file's timing and tracks. Returns the blur, and the last frame's noise level."""
    match_rates([blurred, noisy])
    sizes = [f"{reader.info.width}×{reader.info.height}" for reader in (blurred, noisy)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"{blurred.path} is {sizes[0]}, but {noisy.path} is {sizes[1]}: fuse aligned pictures of one size."
        )
    counts = [len(frame_times(reader)) * reader.pictures_per_frame for reader in (blurred, noisy)]
    if all(counts) and counts[0] != counts[1]:
        raise InputError(
            f"{blurred.path} has {counts[0]} frames, but {noisy.path} has {counts[1]}: cut them to one length."
        )
    fuse = Fuse(restorer, blur, ROUNDING if blurred.info.is_rgb or blurred.info.is_grey else _CODEC_ERROR)
    found: dict[str, Fusing] = {}

    def source() -> Iterator[Frame]:
        for index, (frame, other) in enumerate(in_step([noisy, blurred], "cut them to one length")):
            soft = other.picture[:3]
            if index == 0 and estimate_noise(soft) > 1.5 * estimate_noise(frame.picture[:3]) + ROUNDING:
                raise InputError(f"{blurred.path} is noisier than {noisy.path}: name the blurred one first.")
            yield frame._replace(guide=soft)

    device = restorer.device
    pipeline = Pipeline([fuse], watch=lambda frame, filter, state: found.update(last=state.memory), device=device)
    with open_writer(path, noisy.info, encoding, source=noisy, overwrite=overwrite) as write:
        pipeline.run(source(), lambda frame, fused: write(frame.with_colours(fused)), "fusing", count=noisy.count)
    return found["last"].blur, found["last"].level
