"""An experiment's panels, as a video and as a strip of stills."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import imageio.v3 as imageio
import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.frames import as_bytes
from pkf_torch.ops.imaging import resize
from pkf_torch.storage import staged
from pkf_torch.video.demo.experiments import Experiment
from pkf_torch.video.files.clips import picture_writer
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.panels import caption, caption_height, grid
from pkf_torch.video.pipeline import Pipeline
from pkf_torch.video.texture import DynamicTexture

_DECODED_AT_ONCE = 8
_STILL_SIZE = 192
_STILL_TIMES = (0.1, 0.35, 0.49, 0.53, 0.7, 1.0)
_OBSERVATION = 1


def _labels(experiment: Experiment, step: int) -> list[str]:
    seen = "observation" if experiment.observed[step] else "observations off"
    return [f"truth, frame {step}", seen, *experiment.outcomes]


def _panels(texture: DynamicTexture, experiment: Experiment, steps: Sequence[int]) -> Iterator[list[Tensor]]:
    """At each step: the truth, the observation, and each filter's output."""
    latents = torch.stack([experiment.truth, *(outcome.latents for outcome in experiment.outcomes.values())], 1)
    _, height, width = texture.mean.shape
    blank = torch.zeros(3, height, width)
    bar = min(caption_height(width), height)
    blank.narrow(1, (height - bar) // 2, bar).copy_(caption("no signal", width, bar, alert=True))
    for chunk in torch.tensor(steps).split(_DECODED_AT_ONCE):
        for step, pictures in zip(chunk.tolist(), texture.decode(latents[chunk]).cpu(), strict=True):
            panels = list(pictures.expand(-1, 3, -1, -1))
            seen = functional.interpolate(experiment.observations[step][None].cpu(), (height, width))[0]
            panels.insert(_OBSERVATION, seen.expand(3, -1, -1) if experiment.observed[step] else blank)
            yield panels


def render_video(texture: DynamicTexture, experiment: Experiment, path: Path) -> None:
    steps = range(len(experiment.observed))
    frames = (
        grid(panels, _labels(experiment, step), 3, alerts=() if experiment.observed[step] else (_OBSERVATION,))
        for step, panels in zip(steps, _panels(texture, experiment, steps), strict=True)
    )
    with picture_writer(path, Fraction(30), Encoding(crf=21, speed="veryfast"), overwrite=True) as put:
        Pipeline().run(map(Frame, frames), lambda _, picture: put(picture), f"{path.stem}: rendering", count=len(steps))


def render_stills(texture: DynamicTexture, experiment: Experiment, path: Path) -> None:
    """One row per moment."""
    steps = sorted({round(share * (len(experiment.observed) - 1)) for share in _STILL_TIMES})
    rows = []
    for step, panels in zip(steps, _panels(texture, experiment, steps), strict=True):
        small = list(resize(torch.stack(panels), (_STILL_SIZE, _STILL_SIZE)))
        alerts = () if experiment.observed[step] else (_OBSERVATION,)
        rows.append(grid(small, _labels(experiment, step), len(small), alerts=alerts))
    with staged(path) as draft:
        imageio.imwrite(draft, as_bytes(torch.cat(rows, 1)).permute(1, 2, 0).numpy())
