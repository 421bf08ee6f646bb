"""A layer that makes a per-frame model's outputs steady."""

from typing import Any

import torch
from torch import Tensor

from pkf_torch.filters.missing import Missing
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.guided import GuidedFilter
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.realism import Realism
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.steady import SteadyUpdate
from pkf_torch.video.stages.tone import Tone, Toning
from pkf_torch.video.stages.track import Track
from pkf_torch.video.stages.tuning import Tuned, Tuning


class _WithinRange(Chain):
    """A chain whose output stays within the range that its `Tone` has seen."""

    def advance(self, picture: Picture, memory: tuple[Any, ...] | None) -> tuple[Picture, tuple[Any, ...]]:
        done, memory = super().advance(picture, memory)
        assert done is not None
        extent = next(part.extent for part in memory if isinstance(part, Toning))
        return done._replace(pixels=done.pixels.clamp(*extent[..., None, None].unbind(1))), memory


class TemporalConsistency(Tuned, GuidedFilter):
    """Takes the flicker out of a per-frame model's outputs: (*batch, time, channels, height, width) -> the same.

    The channels may be colours, depth, features or latents, in any units. `guide=` takes the model's inputs, of any
    size and channels, and tells real change from flicker more surely. The layer has no weights, and needs no fitting.

    `realism` runs from 0, the estimate of least error, to 1, which has the strength of the model's own detail.
    `strength` 1 lets detail change as fast as the guide's does. More holds it longer, and 0 changes nothing.
    NaN marks what was not observed, which keeps its last value. Each channel stays within the range that it has had.
    """

    def __init__(self, realism: float = 1.0, *, strength: float = 1.0, missing: Missing = "detect") -> None:
        super().__init__()
        self._tuning = tuning = Tuning()
        self.realism = realism
        self.strength = strength
        self.missing = missing
        steady = Realism(SteadyUpdate(tuning), tuning)
        self._chain = _WithinRange(
            [Analyse(tuning, repeats=False, cuts=True), Track(tuning), Tone(tuning), steady], tuning
        )
        # It follows `.to(...)`, and so says where arrays go and what precision is used.
        self.register_buffer("_like", torch.empty(0), persistent=False)

    def extra_repr(self) -> str:
        return f"realism={self.realism}, strength={self.strength}"

    def _stage(self) -> Chain:
        return self._chain

    def _default_tensor(self) -> Tensor:
        return self.get_buffer("_like")

    def _working_tensor(self, frame: Tensor) -> Tensor:
        """With no weights, it works wherever the frames are."""
        return frame.new_empty(0, dtype=torch.promote_types(frame.dtype, self._default_tensor().dtype))
