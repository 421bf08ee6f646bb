"""Moving a tape's colour back onto its luma, and sharpening it."""

import torch
from torch import Tensor

from pkf_torch.linalg import holds
from pkf_torch.ops.chroma import edge_fits, likeliest, sharpened
from pkf_torch.ops.imaging import constants, fill_holes, mix_channels, per_item
from pkf_torch.ops.motion import warp
from pkf_torch.ops.yuv import BT601, yuv_matrix
from pkf_torch.video.stages.choosing import restarting
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.stage import Stage

# The damage is the tape's and not the shot's, so it is judged on about so many frames, through cuts.
_MEMORY = 24
# Clean pictures seem to have up to this much delay and smear, in pixels. A delay is the surer sign of a tape, and with
# one, less smear is believed, and a droop to later lines too.
_LEAST_DELAY = 0.9
_LEAST_SMEAR = 2.2
_LEAST_SMEAR_IF_DELAYED = 0.8
_LEAST_DROOP = 0.5
_MOST_SMEAR = 5.0
# Colour that is sharper than this was never on a tape. What seems to be its delay is a lens's fringes.
_LEAST_BLUR = 1.5
# Texture that has no colour of its own makes the smear seem wider than it is.
_SMEAR_SHARE = 0.8
# Over so many pixels more, each comes to be undone in full.
_ONSET = 0.4
_TO_YUV = yuv_matrix(BT601).flatten().tolist()
_FROM_CHROMA = yuv_matrix(BT601).inverse()[:, 1:].flatten().tolist()


class Recolour(Stage[Tensor]):
    """Its memory is `edge_fits` along the rows and along the columns, summed over the frames so far."""

    def advance(self, picture: Picture, memory: Tensor | None) -> tuple[Picture, Tensor | None]:
        return (picture, None) if picture.given.grey else restarting(self._advance, picture, memory)

    def _advance(self, picture: Picture, memory: Tensor | None) -> tuple[Picture, Tensor]:
        pixels, absent = picture.pixels, picture.absent
        planes = mix_channels(
            constants(_TO_YUV, pixels).view(3, 3), pixels if absent is None else fill_holes(pixels, ~absent)
        )
        luma, chroma = planes.split([1, 2], 1)
        fits = torch.stack([edge_fits(*each.detach().split([1, 2], 1)) for each in (planes, planes.mT)], 1)
        fits = fits if memory is None else fits + (1 - 1 / _MEMORY) * memory
        (delay, blur), (droop, own_blur) = map(likeliest, fits.unbind(1))
        is_delayed = _is_above(delay.abs(), _LEAST_DELAY) * _is_above(blur, _LEAST_BLUR)
        # Lenses and codecs blur the colour alike both ways, and a tape only along its lines.
        smear = (blur.square() - own_blur.square()).relu().sqrt().clamp_max(_MOST_SMEAR)
        smear = smear * _is_above(smear, _LEAST_SMEAR + is_delayed * (_LEAST_SMEAR_IF_DELAYED - _LEAST_SMEAR))
        is_harmed = is_delayed + smear > 0
        if self.tuning.may_look(pixels) and holds(~is_harmed):
            return picture, fits
        motion = torch.stack([delay, droop * _is_above(droop, _LEAST_DROOP)], 1) * is_delayed[:, None]
        motion = motion / constants([pixels.shape[3] / 2, pixels.shape[2] / 2], pixels)
        change = sharpened(warp(chroma, motion[..., None, None]), luma, _SMEAR_SHARE * smear) - chroma
        change = mix_channels(constants(_FROM_CHROMA, pixels).view(3, 2), change) * per_item(is_harmed)
        return picture._replace(pixels=pixels + (change if absent is None else change * ~absent)), fits


def _is_above(values: Tensor, least: Tensor | float) -> Tensor:
    """From 0 to 1."""
    return ((values - least) / _ONSET).clamp(0, 1)
