"""Taking out a camera's shake and a film's gate weave."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.camera import CameraStep, camera_step, composed, fine_detail, half_sides, inverse, leap
from pkf_torch.ops.camera_path import path_around, smoother_matrices, steady_pose
from pkf_torch.ops.imaging import downsample, few_channels, fill_holes, upsample
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.ops.reframing import Margins, Source, line_levels, margins_of, reframed
from pkf_torch.ops.shots import is_cut
from pkf_torch.video.stages.choosing import choose
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.window import LookAhead

# The camera is followed in pictures whose shorter side is at most this, and at least that.
_SIDE = 300
_LEAST_SIDE = 32
# The border is filled from the frames this far away, in turn, and then from the last output.
_NEIGHBOURS = (-1, 1, -2, 2, -3, 3, -4, 4, 5, 6, 8, 10, 12, 16, 20, 24)


class Tracked(NamedTuple):
    """A picture, as the camera was followed in it."""

    small: Tensor
    detail: Tensor
    step: CameraStep
    is_cut: Tensor


class PathPoint(NamedTuple):
    """What is kept of each frame in the window, on the host."""

    step: Tensor
    error_var: Tensor
    is_cut: Tensor
    levels: Tensor


class Unsteady(NamedTuple):
    picture: Picture
    tracked: Tracked
    point: PathPoint


class Steadied(NamedTuple):
    points: tuple[PathPoint, ...]
    sources: tuple[Tensor, ...]
    output: Tensor
    pose: Tensor  # takes the output's points to its source's


class Stabilise(LookAhead[Unsteady, Steadied]):
    """Shows each frame from where a steady camera would have been, judged on `lag` frames to each side of it."""

    takes_colours = False
    # The path is smoothed on the host.
    is_repeatable = False

    def __init__(self, lag: int, rate: float, pixel_aspect: float) -> None:
        super().__init__()
        self.lag = lag
        self.pixel_aspect = pixel_aspect
        self._smoothers = smoother_matrices(lag, rate)

    def describe(self) -> str:
        return f"stabilise {self.lag} ahead"

    def enter(self, picture: Picture, newest: Unsteady | None) -> Unsteady:
        if picture.absent is not None:
            pixels = fill_holes(picture.pixels, ~picture.absent)
            if newest is not None:
                pixels = choose(picture.is_lost & ~picture.begins_shot, newest.picture.pixels, pixels)
            picture = picture._replace(pixels=pixels, absent=None)
        grey = _grey(picture.pixels)
        tracked = track(grey, newest and newest.tracked, self.pixel_aspect, picture.restart)
        found = (tracked.step.pose, tracked.step.error_var, tracked.is_cut, line_levels(grey))
        return Unsteady(picture, tracked, PathPoint(*(part.cpu().double() for part in found)))

    def settle(self, waiting: Sequence[Unsteady], past: Steadied | None) -> tuple[Picture, Steadied]:
        picture = waiting[0].picture
        earlier, sources = ((), ()) if past is None else (past.points, past.sources)
        window = (*earlier, *(entry.point for entry in waiting))
        centre = self.lag
        # At a stream's ends the window is made up with frames of no shot.
        nothing = PathPoint(*map(torch.zeros_like, window[0]))._replace(is_cut=torch.ones_like(window[0].is_cut))
        whole = [*[nothing] * (centre - len(earlier)), *window, *[nothing] * (centre + 1 - len(waiting))]
        steps, error_var, cuts, levels = (torch.stack(part, 1) for part in zip(*whole, strict=True))
        shots = cuts.cumsum(1)
        in_shot = shots == shots[:, centre, None]
        pose = steady_pose(steps, error_var, in_shot, self._smoothers)
        poses = composed(inverse(path_around(steps)), pose[:, None])
        frames = dict(enumerate((*sources, *(entry.picture.pixels for entry in waiting)), -len(sources)))

        def source(pixels: Tensor, pose: Tensor, away: int) -> Source:
            return Source(pixels, pose.to(pixels), in_shot[:, centre + away].to(pixels))

        def others() -> Iterator[Source]:
            yield from (source(frames[away], poses[:, centre + away], away) for away in _NEIGHBOURS if away in frames)
            if past is not None:
                yield source(past.output, composed(inverse(past.pose), poses[:, centre - 1]), -1)

        output = pixels = picture.pixels
        if pose.any():
            margins = Margins(*(part.to(pixels) for part in margins_of(levels, in_shot, pixels.shape[3])))
            output = reframed(source(pixels, pose, 0), others(), margins, half_sides(pixels, self.pixel_aspect))
            # Interpolation overshoots.
            output = output.clamp(pixels.amin((2, 3), keepdim=True), pixels.amax((2, 3), keepdim=True))
        kept = Steadied(window[: len(earlier) + 1][-centre:], (*sources, pixels)[min(_NEIGHBOURS) :], output, pose)
        return picture._replace(pixels=output.clone()), kept


def track(grey: Tensor, last: Tracked | None, pixel_aspect: float = 1.0, restart: Tensor | None = None) -> Tracked:
    """Follow the camera into the next picture, (batch, 1, height, width). Into a new shot, it takes no step."""
    small = downsample(grey, -(-min(grey.shape[2:]) // _SIDE))
    if min(small.shape[2:]) < _LEAST_SIDE:
        small = upsample(small, tuple(max(side, _LEAST_SIDE) for side in small.shape[2:]))
    detail = fine_detail(small)
    before, detail_before, trust = (small, detail, None) if last is None else (last.small, last.detail, last.step.trust)
    # A jolt may be further than the search reaches.
    shift = leap(detail_before, detail)
    motion = shift + motion_between(warp(before, shift, "bilinear"), small)
    cut = is_cut(before, small, motion) | (last is None)
    cut = cut if restart is None else cut | restart
    step = camera_step(detail_before, detail, motion, trust, half_sides(grey, pixel_aspect))
    return Tracked(small, detail, choose(cut, CameraStep(*map(torch.zeros_like, step)), step), cut)


def _grey(pixels: Tensor) -> Tensor:
    """A fourth channel is alpha, and is left out."""
    pixels = pixels.detach()
    return few_channels(pixels[:, :3]) if pixels.shape[1] <= 4 else pixels.mean(1, keepdim=True)
