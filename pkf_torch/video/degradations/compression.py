"""A codec's damage. It is the one degradation that needs PyAV."""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.ops.imaging import fill_holes, pad_to_multiple
from pkf_torch.statespace.checks import as_count
from pkf_torch.video.degradations.base import Call, Degradation, DegradationState

_SPEEDS = ("ultrafast", "superfast", "veryfast", "faster", "fast", "medium", "slow", "slower", "veryslow", "placebo")


class _Held(NamedTuple):
    coded: tuple[Tensor, ...]  # frames that are due out
    waiting: tuple[Tensor, ...]  # frames of the group that is not yet whole


class Compression(Degradation):
    """A round trip through H.264 4:2:0 at a constant rate factor. `speed` is an x264 preset.

    Each `group` of frames starts with a key frame and is coded at once, so a stream is `group` − 1 frames late.
    What is NaN stays so, and a frame that is all NaN is not coded.
    """

    def __init__(self, crf: float, *, speed: str = "medium", group: int = 250) -> None:
        super().__init__()
        if not 0 <= crf <= 51:
            raise InputError(f"crf is {crf}: pass 0 (best) to 51 (worst).")
        if speed not in _SPEEDS:
            raise InputError(f"speed is {speed!r}: choose among {', '.join(_SPEEDS)}.")
        self.crf = crf
        self.speed = speed
        self._group = as_count("group", group, 1)

    @property
    def delay(self) -> int:
        return self._group - 1

    def flush(self, state: DegradationState) -> Tensor:
        held: _Held = state.memory or _Held((), ())
        frames = [*held.coded, *self._coded(held.waiting)]
        return torch.stack(frames, -4) if frames else state.empty

    def _advance(self, frames: Tensor, call: Call, memory: _Held | None) -> tuple[Tensor, _Held]:
        if frames.shape[-3] not in (1, 3):
            raise InputError(f"the frames have shape {tuple(frames.shape)}: pass (time, 3, height, width).")
        coded, waiting = (list(part) for part in memory or ((), ()))
        outputs = []
        for frame in frames.clone().unbind(-4):
            waiting.append(frame)
            if len(waiting) == self._group:
                coded += self._coded(waiting)
                waiting = []
            # Until the delay has passed, the first frame stands in as it came.
            outputs.append(coded.pop(0) if coded else waiting[0])
        return torch.stack(outputs, -4) if outputs else frames, _Held(tuple(coded), tuple(waiting))

    def _coded(self, frames: tuple[Tensor, ...] | list[Tensor]) -> tuple[Tensor, ...]:
        if not frames:
            return ()
        clips = torch.stack(list(frames), -4).detach()
        for clip in clips.view(-1, *clips.shape[-4:]):
            present = ~clip.isnan().flatten(1).all(1)
            if present.any():
                clip[present] = self._round_trip(clip[present])
        return clips.unbind(-4)

    def _round_trip(self, clip: Tensor) -> Tensor:
        from pkf_torch.video.files.round_trip import round_trip

        absent = clip.isnan()
        whole = fill_holes(clip.nan_to_num().float(), ~absent) if absent.any() else clip.float()
        options = {"crf": str(self.crf), "preset": self.speed}
        coded = round_trip(pad_to_multiple(whole.clamp(0, 1), 2).expand(-1, 3, -1, -1), "h264", options)
        coded = coded[..., : clip.shape[2], : clip.shape[3]]
        return (coded if clip.shape[1] == 3 else coded.mean(1, keepdim=True)).masked_fill(absent, torch.nan).to(clip)
