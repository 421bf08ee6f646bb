"""An experiment's panels, as a video, as stills, and as slices through time."""

import math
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
from pkf_torch.video.clips import picture_writer
from pkf_torch.video.demo.experiments import Experiment, parts_of
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.panels import caption, caption_height, grid
from pkf_torch.video.pipeline import Pipeline
from pkf_torch.video.texture import DynamicTexture

_DECODED_AT_ONCE = 8
_STILL_SIZE = 192
_STILL_TIMES = (0.1, 0.35, 0.49, 0.53, 0.7, 1.0)
_SLICE_WIDTH = 256
_LEAST_SLICE_HEIGHT = 512
_OBSERVATION = 1


def _labels(experiment: Experiment, step: int) -> list[str]:
    seen = "observation" if experiment.observed[step] else "observations off"
    return [f"truth, frame {step}", seen, *experiment.results]


def _latents(experiment: Experiment) -> Tensor:
    """The truth's, and then each filter's: (time, panels, latents)."""
    return torch.stack([experiment.truth, *(result.latents for result in experiment.results.values())], 1)


def _no_signal(height: int, width: int) -> Tensor:
    blank = torch.zeros(3, height, width)
    bar = min(caption_height(width), height)
    blank.narrow(1, (height - bar) // 2, bar).copy_(caption("no signal", width, bar, alert=True))
    return blank


def _panels(texture: DynamicTexture, experiment: Experiment, steps: Sequence[int]) -> Iterator[list[Tensor]]:
    """At each step: the truth, the observation, and each filter's output."""
    latents = _latents(experiment)
    _, height, width = texture.mean.shape
    blank = _no_signal(height, width)
    for chunk in torch.tensor(steps).split(_DECODED_AT_ONCE):
        for step, pictures in zip(chunk.tolist(), texture.decode(latents[chunk]).cpu(), strict=True):
            panels = list(pictures.expand(-1, 3, -1, -1))
            seen = functional.interpolate(experiment.observations[step][None].cpu(), (height, width))[0]
            panels.insert(_OBSERVATION, seen.expand(3, -1, -1) if experiment.observed[step] else blank)
            yield panels


def video_frames(texture: DynamicTexture, experiment: Experiment, steps: Sequence[int]) -> Iterator[Tensor]:
    """The labelled panels of each of these steps, as one picture."""
    for step, panels in zip(steps, _panels(texture, experiment, steps), strict=True):
        yield grid(panels, _labels(experiment, step), 3, alerts=() if experiment.observed[step] else (_OBSERVATION,))


def render_video(texture: DynamicTexture, experiment: Experiment, path: Path) -> None:
    steps = range(len(experiment.observed))
    frames = map(Frame, video_frames(texture, experiment, steps))
    with picture_writer(path, Fraction(30), Encoding(crf=21, speed="veryfast"), overwrite=True) as put:
        Pipeline().run(frames, lambda _, picture: put(picture), f"{path.stem}: rendering", count=len(steps))


def render_stills(texture: DynamicTexture, experiment: Experiment, path: Path) -> None:
    """One row per moment."""
    steps = sorted({round(share * (len(experiment.observed) - 1)) for share in _STILL_TIMES})
    rows = []
    for step, panels in zip(steps, _panels(texture, experiment, steps), strict=True):
        small = list(resize(torch.stack(panels), (_STILL_SIZE, _STILL_SIZE)))
        alerts = () if experiment.observed[step] else (_OBSERVATION,)
        rows.append(grid(small, _labels(experiment, step), len(small), alerts=alerts))
    _save(torch.cat(rows, 1), path)


def render_slices(texture: DynamicTexture, experiment: Experiment, path: Path) -> None:
    """The row of pixels that moves most, in every frame. Time runs down, so what stands still makes upright lines."""
    row = int(torch.linalg.vector_norm(texture.loadings, dim=(0, 1, 3)).argmax())
    line = DynamicTexture(texture.mean[:, row, None], texture.loadings[:, :, row, None], texture.transition)
    slices = line.decode(_latents(experiment))[..., 0, :].permute(1, 2, 0, 3).cpu()
    seen_row = row * experiment.observations.shape[-2] // texture.mean.shape[-2]
    seen = experiment.observations[:, :, seen_row].transpose(0, 1)[None].cpu()

    steps = len(experiment.observed)
    repeats = math.ceil(_LEAST_SLICE_HEIGHT / steps)
    size = (steps * repeats, _SLICE_WIDTH)
    panels = list(functional.interpolate(slices, size).expand(-1, 3, -1, -1))
    observation = functional.interpolate(seen, size)[0].repeat(3, 1, 1)
    gap = parts_of(experiment.observed)["unobserved"]
    unseen = observation[:, gap.start * repeats : gap.stop * repeats]
    unseen.copy_(_no_signal(*unseen.shape[1:]))
    panels.insert(_OBSERVATION, observation)
    _save(grid(panels, [f"truth, row {row}, time ↓", "observation", *experiment.results], len(panels)), path)


def _save(picture: Tensor, path: Path) -> None:
    with staged(path) as draft:
        imageio.imwrite(draft, as_bytes(picture).permute(1, 2, 0).numpy())
