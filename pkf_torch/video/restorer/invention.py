"""Supplying what the frames lack: whole frames, masked regions, and detail finer than the input's pixels.

This is the perceptual Kalman filter on a local dynamic texture. Its observations are the restored frames, taken as
exact. The texture is a scene's, or is learned from the frames as they pass.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.filters import elementwise
from pkf_torch.linalg import holds
from pkf_torch.video.imaging import pad_to_multiple
from pkf_torch.video.restorer.motion import estimate_motion, warp
from pkf_torch.video.restorer.statistics import Dynamics, Moments, Pyramid, magnitude

_MEMORY_FRAMES = 150
# Once frames return, what was invented fades by this much a frame.
_LEAK = 0.88
# A step this many times the usual, in energy, and above the floor, is a cut.
_CUT, _CUT_FLOOR = 12, 0.01
# The camera is moving if half of the picture moves this many pixels a frame. So it is at a drift, if one shift of the
# whole picture leaves less than this share of the change, which flowing water does not.
_VIOLENT, _DRIFTING, _PANNING = 2.5, 0.3, 0.35
_COASTING = 0.85


class Inventory(NamedTuple):
    spectra: Tensor  # the Kalman estimate
    error_var: Tensor
    offset: Tensor
    moments: Moments
    frames: Tensor
    usual_step: Tensor
    recent: tuple[Tensor, Tensor]  # the last two pictures
    motion: Tensor


class Lack(NamedTuple):
    """What a frame lacks. `whole` is (batch,), and `region` is a mask of the output's size."""

    whole: Tensor
    region: Tensor | None
    scale: int


class Known(NamedTuple):
    """A scene's mean picture and dynamics, and whether each batch item shows that scene."""

    mean: Tensor
    dynamics: Dynamics
    shown: Tensor


class Inventor(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.pyramid = Pyramid()

    def forward(
        self, picture: Tensor, lack: Lack, known: Known | None, noise: Tensor, realism: float, state: Inventory | None
    ) -> tuple[Tensor, Inventory]:
        """Pictures are in opponent colours, and `noise` is a white one with one channel."""
        size, absent = picture.shape[2:], lack.whole[:, None]
        spectra = self.pyramid.analyse(picture)
        if state is None:
            moments, zeros = (
                Moments.start(spectra if known is None else self.pyramid.analyse(known.mean)),
                picture.new_zeros(len(picture), 1),
            )
            blank = torch.zeros_like(spectra[:, :1])
            state = Inventory(
                spectra,
                blank.real,
                blank,
                moments,
                zeros,
                zeros,
                (picture, picture),
                picture.new_zeros(len(picture), 2, 1, 1),
            )
        state = state if known is not None else _learn(state, spectra, picture, absent)
        (transition, process_var, tint), mean = (
            state.moments.dynamics() if known is None else known.dynamics,
            state.moments.mean,
        )

        predicted = mean + transition * (state.spectra - mean)
        prior_var = elementwise.predict_variance(state.error_var, magnitude(transition), process_var)
        unseen = self._unseen(lack, known, size, picture)
        factor = 1 + (1 - unseen) * (elementwise.amplification(process_var, prior_var) - 1)
        offset = elementwise.advance_offset(
            state.offset, transition * (_LEAK + (1 - _LEAK) * unseen), factor, (spectra - predicted)[:, :1]
        )
        offset = offset + unseen * process_var.sqrt() * self.pyramid.analyse(noise, white=True)

        motion, still = state.motion, torch.ones_like(absent)
        if holds(absent.any()):
            motion, still = _camera(state, known, size)
            continued = torch.where(
                still[..., None, None], self.pyramid.synthesise(predicted, size), warp(state.recent[1], motion)
            )
            picture, spectra = (
                torch.where(absent[..., None, None], continued, picture),
                torch.where(absent, predicted, spectra),
            )
        invented = absent & still
        learned = state.frames > 0 if known is None else known.shown[:, None]
        offset, error_var = offset * (learned & (still | ~absent)), prior_var * invented
        recent, motion = (state.recent[1], picture), motion * absent[..., None, None]
        state = state._replace(spectra=spectra, error_var=error_var, offset=offset, recent=recent, motion=motion)
        return picture + realism * self.pyramid.synthesise(tint * offset, size) if realism else picture, state

    def _unseen(self, lack: Lack, known: Known | None, size: torch.Size, like: Tensor) -> Tensor:
        """The share of each coefficient's amplitude that the frame says nothing about."""
        unseen = lack.whole[:, None].to(like)
        if known is None:
            return unseen
        shares = like.new_zeros(()) if lack.region is None else self.pyramid.shares(lack.region).sqrt()
        if lack.scale > 1:
            # In units of the finest frequency that the input holds.
            frequency = self.pyramid.tiles.frequencies.abs().amax(1) / self.pyramid.tiles.size * 2 * lack.scale
            fine, coarse = (
                like.new_full((rows * columns,), flag)
                for flag, (rows, columns) in zip((1, 0), Pyramid.grids(size), strict=True)
            )
            shares = torch.maximum(
                shares, ((frequency - 0.7) / 0.6).clamp(0, 1)[:, None, None, None] * torch.cat([fine, coarse])
            )
        return torch.maximum(unseen, shares * known.shown[:, None])


def _learn(state: Inventory, spectra: Tensor, picture: Tensor, absent: Tensor) -> Inventory:
    """Only pairs of real frames teach, and a cut starts the lesson again."""
    step = (picture - state.recent[1]).square().mean((1, 2, 3))[:, None].detach()
    paired = ~absent & (state.error_var.amax((0, 1, 3))[:, None] == 0)
    cut = paired & (step > _CUT * state.usual_step + _CUT_FLOOR)
    count = torch.where(cut, 1, state.frames + paired)
    weight = paired / count.clamp(1, _MEMORY_FRAMES)
    moments = state.moments.add(spectra, torch.where(cut, spectra, state.spectra), weight)
    return state._replace(moments=moments, frames=count, usual_step=torch.lerp(state.usual_step, step * ~cut, weight))


def _camera(state: Inventory, known: Known | None, size: torch.Size) -> tuple[Tensor, Tensor]:
    """The motion to coast along, and whether the view is still enough for the texture to describe it."""
    before, last = (pad_to_multiple(picture[:, :1].detach(), 16) for picture in state.recent)
    measured = estimate_motion(before, last, last.new_full((len(last), 1, 1, 1), 1e-4))
    pixels = (measured * measured.new_tensor(size[::-1])[:, None, None] / 2).norm(dim=1).flatten(1).median(1).values
    shift = measured.flatten(2).median(2).values[..., None, None]
    left, change = ((last - picture).square().mean((1, 2, 3)) for picture in (warp(before, shift), before))
    moving = ((pixels > _VIOLENT) | ((pixels > _DRIFTING) & (left < _PANNING * change)))[:, None]
    coasting, in_gap = state.motion.flatten(1).any(1, keepdim=True), state.error_var.amax((0, 1, 3))[:, None] > 0
    still = in_gap | ~(coasting | moving) if known is None else known.shown[:, None]
    motion = torch.where(coasting[..., None, None], _COASTING * state.motion, shift)
    return motion * ~still[..., None, None], still
