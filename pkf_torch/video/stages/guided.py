"""Filters that take a second clip beside the one that they filter."""

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import full_precision
from pkf_torch.ops.frames import as_floats, check_size
from pkf_torch.statespace.checks import ArrayLike, as_tensor
from pkf_torch.video.stages.stream import StreamState, VideoFilter


class GuidedFilter(VideoFilter):
    """Its `guide` has the batch and the time of `y`, and any channels and size."""

    def forward(
        self,
        y: ArrayLike,
        *,
        guide: ArrayLike | None = None,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        """Filter whole clips: (*batch, time, channels, height, width) -> the same."""
        y = self._observations(y, timed=True)
        return self.run(y, self._state_for(y), guide=guide, generator=generator, noise=noise, controls=controls)[0]

    def step(
        self,
        y: ArrayLike,
        state: StreamState,
        *,
        guide: ArrayLike | None = None,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, StreamState]:
        """Filter one frame: (*batch, channels, height, width) -> the same, and the state after it."""
        frame = self._observations(y, timed=False)
        if guide is not None:
            guide = _checked(guide, frame).unsqueeze(-4)
        output, state = self.run(frame.unsqueeze(-4), state, guide=guide, generator=generator, controls=controls)
        return output.squeeze(-4), state

    def run(
        self,
        y: ArrayLike,
        state: StreamState,
        *,
        guide: ArrayLike | None = None,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, StreamState]:
        """Filter the next frames of a stream, and give the state after them."""
        y = self._observations(y, timed=True)
        self._check_plain(controls)
        with full_precision(y.device):
            return self._frames(
                y, state, generator, noise, whole=False, guide=None if guide is None else _checked(guide, y)
            )


def _checked(guide: ArrayLike, y: Tensor) -> Tensor:
    frames = as_floats(as_tensor("guide", guide))
    if frames.ndim != y.ndim or frames.shape[:-3] != y.shape[:-3] or 0 in frames.shape[-3:]:
        wanted = ", ".join([*map(str, y.shape[:-3]), "channels, height, width"])
        raise InputError(f"guide has shape {tuple(frames.shape)}: pass ({wanted}), a picture for each frame.")
    check_size("each frame of the guide", frames.shape[-1], frames.shape[-2])
    return frames
