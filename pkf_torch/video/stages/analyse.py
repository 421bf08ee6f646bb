"""Repeats, cuts and motion: what is found once about each frame, and carried with it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.linalg import holds
from pkf_torch.ops.bands import at_most, fit
from pkf_torch.ops.imaging import few_channels, fill_holes, per_item
from pkf_torch.ops.light import without_bands
from pkf_torch.ops.motion import motion_between, warp
from pkf_torch.ops.shots import is_cut
from pkf_torch.video.stages.choosing import choose, either, unless_repeated
from pkf_torch.video.stages.picture import Analysis, Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

# A picture that is held for longer is a still one, and what does not change in it belongs to it.
MOST_REPEATS = 4
# A frame repeats the last if no sample moves by the noise's level, and their mean square is this share of its variance.
_REPEAT = 0.02
_LEAST_NOISE = 0.25 / 255
# A codec changes a repeat a little: in energy by less than this share of a real step, and by less than these levels.
_CODED_REPEAT = 0.015
_CODED_RMS = 2.5 / 255
_CODED_PEAK = 0.25
# The least of this many steps is the real one, so that calm frames after a cut or a flash are not taken for repeats.
_STEPS = 3
# A guide is followed at up to this side, even if the frames are smaller.
_GUIDE_SIDE = 256


class RepeatState(NamedTuple):
    """The last distinct picture, and how often it has come again."""

    pixels: Tensor
    repeats: Tensor
    steps: Tensor  # (batch, _STEPS): the mean square change into it and those before, or 0 before the first
    is_lost: Tensor  # 0 or 1, since ONNX Runtime cannot choose between booleans


class MotionState(NamedTuple):
    """The last distinct picture as the motion search saw it, and how it followed from the one before."""

    pixels: Tensor
    motion: Tensor
    is_cut: Tensor | None


class AnalysisState(NamedTuple):
    held: RepeatState | None
    followed: MotionState | None


class Analyse(Stage[AnalysisState]):
    """Notes an `Analysis` on each picture, of what it is asked to find.

    Motion and cuts are from the last distinct picture, and are found in the guide if there is one. `coded_repeats` also
    counts a repeat that a codec has changed, as in any copy of a film. `flicker` keeps bands of light that roll
    through the picture from being taken for motion.
    """

    takes_colours = False

    def __init__(
        self,
        tuning: Tuning | None = None,
        *,
        repeats: bool = True,
        coded_repeats: bool = False,
        motion: bool = True,
        cuts: bool = False,
        flicker: bool = False,
    ) -> None:
        super().__init__(tuning)
        self.finds_repeats = repeats
        self.finds_coded_repeats = coded_repeats
        self.finds_motion = motion
        self.finds_cuts = cuts
        self.expects_flicker = flicker

    def advance(self, picture: Picture, memory: AnalysisState | None) -> tuple[Picture, AnalysisState]:
        held, followed = memory or (None, None)
        is_repeat = None
        if self.finds_repeats:
            is_repeat, held = self._repeat(picture, held)
        picture = picture._replace(analysis=Analysis(is_repeat=is_repeat))
        if self.finds_motion or self.finds_cuts:
            last = followed
            still = last and MotionState(last.pixels, 0 * last.motion, _none_of(last.is_cut))
            followed = unless_repeated(picture, self.tuning, still, lambda: self._follow(picture, last))
            motion = followed.motion if self.finds_motion else None
            picture = picture._replace(analysis=Analysis(motion, is_repeat, followed.is_cut))
        return picture, AnalysisState(held, followed)

    def _repeat(self, picture: Picture, last: RepeatState | None) -> tuple[Tensor, RepeatState]:
        pixels = picture.pixels.detach()
        count = torch.zeros(len(pixels), dtype=torch.long, device=pixels.device)
        new = RepeatState(pixels.clone(), count, pixels.new_zeros(len(pixels), _STEPS), picture.is_lost.long())
        if last is None:
            return count > 0, new
        noise_var = _noise_var(pixels)
        if self.tuning.may_look(pixels) and not self.finds_coded_repeats:
            # A few rows are enough to show that most frames are new.
            rows = _change(pixels[:, :, ::16], last.pixels[:, :, ::16])
            if holds(rows.amax(1) >= noise_var):
                return count > 0, new
        change = _change(pixels, last.pixels)
        peak = change.amax(1)
        step = change.mean(1)
        same = (peak < noise_var) & (step < _REPEAT * noise_var)
        if self.finds_coded_repeats:
            most = (_CODED_REPEAT * last.steps.amin(1)).clamp_max(_CODED_RMS**2)
            same = same | ((peak < _CODED_PEAK**2) & (step < most))
        # A black frame has the same pixels as a lost one.
        repeats = torch.where(same & (new.is_lost == last.is_lost), last.repeats + 1, 0)
        earlier = torch.where(last.steps > 0, last.steps, step[:, None])
        now = new._replace(repeats=repeats, steps=torch.cat([step[:, None], earlier[:, :-1]], 1))
        if picture.restart is not None:
            now = choose(picture.restart, new, now)
        is_repeat = (now.repeats > 0) & (now.repeats <= MOST_REPEATS)
        return is_repeat, either(is_repeat, last._replace(repeats=repeats), now, self.tuning)

    def _follow(self, picture: Picture, last: MotionState | None) -> MotionState:
        now, hidden = _searched(picture)
        if last is not None and last.pixels.shape != now.shape:
            raise InputError("the guide has changed shape: give a stream a guide of one shape throughout, or none.")
        if hidden is not None:
            now = _unhidden(now, hidden, last, picture.restart)
        before = now if last is None else last.pixels
        if picture.restart is not None:
            before = choose(picture.restart, now, before)
        pair = (without_bands(before), without_bands(now)) if self.expects_flicker else (before, now)
        motion = motion_between(*pair)
        if hidden is not None:
            motion = _from_around(motion, hidden)
        cut = None
        if self.finds_cuts:
            cut = is_cut(before, now, motion) | (last is None)
            cut = cut if picture.restart is None else cut | picture.restart
        return MotionState(now, motion, cut)


def _none_of(flags: Tensor | None) -> Tensor | None:
    return None if flags is None else torch.zeros_like(flags)


def _change(frame: Tensor, last: Tensor) -> Tensor:
    return (frame - last).square_().flatten(1)


def _noise_var(pixels: Tensor) -> Tensor:
    """Roughly, from the finest diagonal detail at a sample of places: (batch,)."""
    green = pixels[:, pixels.shape[1] // 2]
    if min(green.shape[1:]) < 2:
        return green.new_full((len(green),), _LEAST_NOISE**2)
    down = green[:, 1::16] - green[:, :-1:16]
    diagonal = down[..., 1::8] - down[..., :-1:8]
    # Of Gaussian noise, the geometric mean of these is about its level. Edges count for little in it.
    return (diagonal.square() + _LEAST_NOISE**2).log().mean((1, 2)).exp()


def _searched(picture: Picture) -> tuple[Tensor, Tensor | None]:
    """What the motion is looked for in, and the mask of what is absent from that."""
    pixels, guide = picture.pixels, picture.given.guide
    # Motion is best seen in the larger of the two.
    if guide is None or guide.shape[2:].numel() < pixels.shape[2:].numel():
        return few_channels(pixels), picture.absent
    size = [max(side, _GUIDE_SIDE) for side in pixels.shape[2:]]
    return few_channels(at_most(guide.nan_to_num(0, 0, 0), size)), None


def _unhidden(now: Tensor, hidden: Tensor, last: MotionState | None, restart: Tensor | None) -> Tensor:
    """A hole takes what the last motion would bring into it, or its edges would seem to hold the picture still.

    A frame that is all lost takes the last, so the one after a gap has the motion across it.
    """
    if last is None:
        return fill_holes(now, ~hidden)
    expected = choose(hidden.flatten(1).all(1), last.pixels, warp(last.pixels, last.motion))
    expected = expected if restart is None else expected * per_item(~restart)
    return expected + fill_holes(now - expected, ~hidden)


def _from_around(motion: Tensor, hidden: Tensor) -> Tensor:
    """The motion, with that in and beside a hole taken from further out. A thin line or a dead pixel is no hole."""
    share = fit(hidden.to(motion), motion.shape[2:])
    unknown = functional.max_pool2d(share, 3, 1, 1) > 0.5
    return fill_holes(motion, ~unknown | per_item(unknown.flatten(1).all(1)))
