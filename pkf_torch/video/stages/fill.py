"""Supplying what the frames lack: whole frames, masked regions, and detail finer than the input's pixels.

This is the perceptual Kalman filter on a local dynamic texture. Its observations are the restored frames, taken as
exact. The texture is a scene's, or is learned from the frames as they pass.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.filters import elementwise
from pkf_torch.linalg import holds, occurs
from pkf_torch.ops.bands import fit
from pkf_torch.ops.imaging import blur, from_opponent, pad_to_multiple, to_opponent, upsample
from pkf_torch.ops.motion import MotionSearch, estimate_motion, motion_between, warp
from pkf_torch.ops.tile_statistics import Moments, Pyramid, magnitude
from pkf_torch.video.scene import View
from pkf_torch.video.stages.choosing import choose
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

_MEMORY_FRAMES = 150
# Once frames return, what was invented fades by this much a frame.
_LEAK = 0.88
# The camera is moving if half of the picture moves this many pixels a frame. So it is at a drift, if one shift of the
# whole picture leaves less than this share of the change, which flowing water does not.
_VIOLENT = 2.5
_DRIFTING = 0.3
_PANNING = 0.35
_COASTING = 0.85
# A thing's own motion leaves less than this share of the change, if that is not slight.
_SOLID = 0.25
_SLIGHT = 5e-4
_SEARCH = MotionSearch(levels=4, smallest_side=8, block=4, significance=6.0, step_spread=0.7, full_size=False)


class Texture(NamedTuple):
    """The belief about the tiles' spectra, and their statistics so far."""

    spectra: Tensor  # the Kalman estimate
    error_var: Tensor
    offset: Tensor
    moments: Moments
    frames: Tensor

    @property
    def batch_axis(self) -> int:
        return -2

    @property
    def in_gap(self) -> Tensor:
        return self.error_var.amax((0, 1, 3))[:, None] > 0


class ObjectMotion(NamedTuple):
    """In a gap with a still camera: the motion of what moves as a whole, and from 0 to 1 where that is."""

    motion: Tensor
    share: Tensor


class Recent(NamedTuple):
    """The last picture, and the real one before it. The others are (batch, 1, 1, 1)."""

    before: Tensor
    last: Tensor
    apart: Tensor  # in frames
    is_invented: Tensor  # the last

    def lumas(self) -> tuple[Tensor, Tensor]:
        return self.before[:, :1].detach(), self.last[:, :1].detach()

    def followed_by(self, picture: Tensor, is_invented: Tensor) -> "Recent":
        before = torch.where(self.is_invented, self.before, self.last)
        return Recent(before, picture, self.apart * self.is_invented + 1, is_invented)


class Filling(NamedTuple):
    texture: Texture
    recent: Recent
    motion: Tensor  # the camera's, in a gap
    things: ObjectMotion

    def after(self, colours: Tensor, lost: Tensor) -> "Filling":
        """With this picture as the last. A real one ends all coasting."""
        in_gap = lost[..., None, None]
        things = self.things._replace(share=self.things.share * in_gap)
        return Filling(self.texture, self.recent.followed_by(colours, in_gap), self.motion * in_gap, things)


class Fill(Stage[Filling]):
    """It needs the cuts that `Analyse` notes. The frames were `reduction` times smaller when they were observed.

    What was invented in a gap fades out of the real frames after it, unless a later stage `bridges` the gap's end.
    """

    draws_noise = True

    def __init__(
        self, pyramid: Pyramid, reduction: int = 1, tuning: Tuning | None = None, *, bridges: bool = False
    ) -> None:
        super().__init__(tuning)
        self.pyramid = pyramid
        self.reduction = reduction
        self.bridges = bridges

    def advance(self, picture: Picture, memory: Filling | None) -> tuple[Picture, Filling]:
        colours = to_opponent(picture.pixels)
        spectra = self.pyramid.analyse(colours)
        if memory is None or picture.restart is not None:
            fresh = self._start(colours, spectra, picture.view)
            memory = fresh if memory is None or picture.restart is None else choose(picture.restart, fresh, memory)
        colours, offset, memory = self._invent(picture, colours, spectra, memory)
        if offset is None:
            return picture._replace(pixels=from_opponent(colours)), memory
        texture = from_opponent(offset) if self.bridges else None
        return picture._replace(pixels=from_opponent(colours + offset), texture=texture), memory

    def _start(self, colours: Tensor, spectra: Tensor, view: View | None) -> Filling:
        moments = Moments.start(spectra if view is None else self.pyramid.analyse(view.mean))
        zeros = colours.new_zeros(len(colours), 1)
        blank = torch.zeros_like(spectra[:, :1])
        texture = Texture(spectra, blank.real.contiguous(), blank, moments, zeros)
        still = colours.new_zeros(len(colours), 2, 1, 1)
        none = still[:, :1]
        recent = Recent(colours, colours, none + 1, none > 0)
        return Filling(texture, recent, still, ObjectMotion(still, none))

    def _invent(
        self, picture: Picture, colours: Tensor, spectra: Tensor, memory: Filling
    ) -> tuple[Tensor, Tensor | None, Filling]:
        """The estimate of least error, and what realism adds to it."""
        assert picture.given.noise is not None
        size = colours.shape[2:]
        view = picture.view
        lost = colours.new_zeros(len(colours), 1, dtype=torch.bool)
        if picture.absent is not None:
            lost = picture.absent.flatten(1).all(1, keepdim=True)
        shown = None if view is None else view.match[:, None] > 0.5
        cut = ~lost & picture.is_cut[:, None]
        texture = _learn(memory.texture, spectra, lost, cut) if view is None else memory.texture
        if view is None and holds(~lost & ~texture.in_gap) and holds(texture.offset == 0):
            # Real frames with no invented texture left to fade are only learned from.
            nothing = torch.zeros_like(colours) if self.tuning.realism else None
            return colours, nothing, memory._replace(texture=texture._replace(spectra=spectra)).after(colours, lost)
        transition, process_var, tint = texture.moments.dynamics() if view is None else view.dynamics
        mean = texture.moments.mean

        predicted = mean + transition * (texture.spectra - mean)
        prior_var = elementwise.predict_variance(texture.error_var, magnitude(transition), process_var)
        unseen = lost.to(colours) if shown is None else torch.maximum(lost.to(colours), self._unseen(picture) * shown)
        factor = 1 + (1 - unseen) * (elementwise.amplification(process_var, prior_var) - 1)
        kept = transition * (_LEAK + (1 - _LEAK) * unseen)
        offset = elementwise.advance_offset(texture.offset, kept, factor, (spectra - predicted)[:, :1])
        if view is None:
            # Nothing that was invented for one shot fades out over the next.
            offset = offset * ~(cut & texture.in_gap)
        offset = offset + unseen * process_var.sqrt() * self.pyramid.analyse(picture.given.noise, white=True)

        motion = memory.motion
        things = memory.things
        still = torch.ones_like(lost)
        if occurs(lost):
            motion, still = _camera(memory, shown, size)
            coasted = warp(memory.recent.last, motion)
            continued = torch.where(still[..., None, None], self.pyramid.synthesise(predicted, size), coasted)
            if view is None:
                things = choose((lost & still)[:, 0], _moved_on(memory), things)
                carried = warp(memory.recent.last, things.motion)
                continued = torch.lerp(continued, carried, upsample(things.share, size) * still[..., None, None])
            colours = torch.where(lost[..., None, None], continued, colours)
            spectra = torch.where(lost, predicted, spectra)
        learned = texture.frames > 0 if shown is None else shown
        offset = offset * (learned & (still | ~lost))
        if occurs(things.share > 0):
            offset = offset * self.pyramid.shares(1 - upsample(things.share, size))
        offset = offset * (unseen > 0) if self.bridges else offset
        texture = texture._replace(spectra=spectra, error_var=prior_var * (lost & still), offset=offset)
        memory = Filling(texture, memory.recent, motion, things).after(colours, lost)
        if not self.tuning.realism:
            return colours, None, memory
        return colours, self.tuning.realism * self.pyramid.synthesise(tint * offset, size), memory

    def _unseen(self, picture: Picture) -> Tensor:
        """The share of each coefficient's amplitude that masks and the reduction hide."""
        like = picture.pixels
        shares = like.new_zeros(())
        if picture.absent is not None:
            region = functional.interpolate(picture.absent.to(like), scale_factor=self.reduction)
            shares = self.pyramid.shares(region).sqrt()
        if self.reduction == 1:
            return shares
        # In units of the finest frequency that the input holds.
        frequency = self.pyramid.tiles.frequencies.abs().amax(1) / self.pyramid.tiles.size * 2 * self.reduction
        fine, coarse = (rows * columns for rows, columns in Pyramid.grids(like.shape[2:]))
        is_fine = torch.cat([like.new_ones(fine), like.new_zeros(coarse)])
        return torch.maximum(shares, ((frequency - 0.7) / 0.6).clamp(0, 1)[:, None, None, None] * is_fine)


def _learn(texture: Texture, spectra: Tensor, lost: Tensor, cut: Tensor) -> Texture:
    """Only pairs of real frames teach, and a cut starts the lesson again."""
    paired = cut | (~lost & ~texture.in_gap)
    count = torch.where(cut, 1, texture.frames + paired)
    weight = paired / count.clamp(1, _MEMORY_FRAMES)
    moments = texture.moments.add(spectra, torch.where(cut, spectra, texture.spectra), weight)
    return texture._replace(moments=moments, frames=count)


def _moved_on(memory: Filling) -> ObjectMotion:
    """A gap's first frame finds the things, by how much of the last change their motion explains. Water's does not."""
    before, last = memory.recent.lumas()
    motion = motion_between(before, last)
    left, change = (blur(fit((last - other).square(), motion.shape[2:])) for other in (warp(before, motion), before))
    solid = ((_SOLID - (left + _SLIGHT) / (change + _SLIGHT)) / 0.15).clamp(0, 1)
    found = ObjectMotion(motion / memory.recent.apart, solid)
    known = memory.things
    going_on = ObjectMotion(*(upsample(part, motion.shape[2:]) for part in (_COASTING * known.motion, known.share)))
    things = choose(memory.texture.in_gap[:, 0], going_on, found)
    # The place that a thing leaves is carried too, or its ghost would stay there.
    share = torch.maximum(things.share, warp(things.share, things.motion, "bilinear"))
    return ObjectMotion(warp(things.motion, things.motion, "bilinear"), share)


def _camera(memory: Filling, shown: Tensor | None, size: torch.Size) -> tuple[Tensor, Tensor]:
    """The motion to coast along, and whether the view is still enough for the texture to describe it."""
    before, last = (pad_to_multiple(luma, 16) for luma in memory.recent.lumas())
    measured = estimate_motion(before, last, last.new_full((len(last), 1, 1, 1), 1e-4), _SEARCH)
    pixels = (measured * measured.new_tensor(size[::-1])[:, None, None] / 2).norm(dim=1).flatten(1).median(1).values
    shift = measured.flatten(2).median(2).values[..., None, None]
    left, change = ((last - picture).square().mean((1, 2, 3)) for picture in (warp(before, shift), before))
    moving = ((pixels > _VIOLENT) | ((pixels > _DRIFTING) & (left < _PANNING * change)))[:, None]
    coasting = memory.motion.flatten(1).any(1, keepdim=True)
    still = memory.texture.in_gap | ~(coasting | moving) if shown is None else shown
    motion = torch.where(coasting[..., None, None], _COASTING * memory.motion, shift / memory.recent.apart)
    return motion * ~still[..., None, None], still
