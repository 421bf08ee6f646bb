"""The damage's profile: its log variance at each brightness, (batch, BRIGHTNESSES, columns), in bands of frequency."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.ops.imaging import constants
from pkf_torch.video.stages.picture import Findings

BRIGHTNESSES = 5
# The first columns are the low, middle and high frequencies, of luma and then of chroma.
BANDS = 6
FLOOR = (0.25 / 255) ** 2
# Each band's distance from zero frequency, in cycles per pixel, and its columns for luma and for chroma.
_RADII = (0.03, 0.1, 0.2, 0.32, 0.54)
_LUMA_BANDS = [6, 0, 7, 1, 2]
_CHROMA_BANDS = [8, 3, 9, 4, 5]
# The column of the part of the error that a codec made. Those after it have no set meaning: training finds them one.
CODEC = 10
_FREE = 5


def hats(values: Tensor, first: float, last: float, count: int) -> Tensor:
    """The weights, on a new last axis, that interpolate linearly between evenly spaced knots."""
    position = ((values - first) * ((count - 1) / (last - first))).clamp(0, count - 1)
    return (1 - (position[..., None] - torch.arange(count, device=values.device)).abs()).relu()


def brightness_weights(brightness: Tensor) -> Tensor:
    return hats(brightness, 0, 1, BRIGHTNESSES)


def mean_brightness_weights(brightness: Tensor) -> Tensor:
    """Over each picture: (batch, 1, height, width) -> (batch, BRIGHTNESSES)."""
    if native.is_supported("mean_brightness_weights", brightness):
        return native.call("mean_brightness_weights", brightness=brightness[:, 0])
    return brightness_weights(brightness).mean((1, 2, 3))


class ProfileLayout:
    """What a profile's columns mean. The first `count` are bands, and the last is the noise before clipping."""

    count = 2 * len(_RADII)
    columns = count + 1 + _FREE + 1
    tile_inputs = columns + 1
    chroma_columns: Sequence[int] = _CHROMA_BANDS

    def weights(self, radius: Tensor, *, chroma: bool) -> Tensor:
        """How coefficients at these distances from zero frequency mix the bands: (coefficients, count)."""
        knots = torch.tensor(_RADII)
        above = torch.bucketize(radius, knots).clamp(1, len(knots) - 1)
        share = ((radius - knots[above - 1]) / knots.diff()[above - 1]).clamp(0, 1)
        columns = torch.eye(self.count)[_CHROMA_BANDS if chroma else _LUMA_BANDS]
        return torch.lerp(columns[above - 1], columns[above], share[:, None])

    def in_tiles(self, profile: Tensor, brightness: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For tiles of this brightness: each band's precision, (count, tiles), and `tile_inputs` rows for a network."""
        if native.is_supported("profile_in_tiles", profile, brightness):
            given = {"profile": profile, "brightness": brightness.flatten(1)}
            precision, rows = native.call("profile_in_tiles", **given, count=self.count, bands=BANDS)
            return precision, [rows]
        log_var = (brightness_weights(brightness.flatten(1)) @ profile[..., :-1]).flatten(0, 1).T.contiguous()
        relative = log_var - log_var[:1]
        inputs = [relative[:BANDS], log_var[:1] / 2 + 3, 4 * brightness.view(1, -1) - 2, relative[BANDS:]]
        return (-log_var[: self.count]).exp(), inputs

    def scaled(self, profile: Tensor, luma: float, chroma: float) -> Tensor:
        """The profile of damage that is this many times as strong."""
        factors = [chroma if column in self.chroma_columns else luma for column in range(self.columns)]
        return profile + constants([2 * math.log(factor) for factor in factors], profile)

    def clipped_level(self, profile: Tensor) -> Tensor:
        """The standard deviation of the noise that was clipped at black and white: (batch, BRIGHTNESSES)."""
        # A codec drops much of the noise before the colours are clipped.
        coded_share = (profile[..., CODEC] - profile[..., -1]).clamp_max(5).exp()
        return (profile[..., -1] / 2).exp() * (1 + (2.5 * coded_share).square()).rsqrt()

    def white(self, log_var: Tensor) -> Tensor:
        """The profile of white noise whose variance, (batch,), is known."""
        profile = log_var[:, None, None].repeat(1, BRIGHTNESSES, self.columns)
        profile[..., CODEC].fill_(math.log(FLOOR))
        return profile

    def findings(self, profile: Tensor) -> Findings:
        levels = (profile[:, BRIGHTNESSES // 2] / 2).exp()
        return Findings(levels[:, -1], self._compression(levels), *(levels[:, band] for band in (0, 2, 3, 5)))

    def _compression(self, levels: Tensor) -> Tensor:
        return levels[:, CODEC]


def noise_level(profile: Tensor) -> Tensor:
    """The standard deviation at mid grey, before clipping: (batch,)."""
    return (profile[:, BRIGHTNESSES // 2, -1] / 2).exp()


def luma_variance(profile: Tensor) -> Tensor:
    """The variance of all the damage in the luma, over its bands and the middle brightnesses: (batch,)."""
    return profile[:, 1:-1, : BANDS // 2].exp().mean((1, 2))


def damage_levels(profile: Tensor) -> Tensor:
    """The standard deviations of all the damage in the luma, of the noise that is left, and of a codec's error.

    A codec whose error is larger than the noise has dropped it, and what then looks like noise is texture.
    """
    noise_var, codec_var = (profile[:, BRIGHTNESSES // 2, column].exp() for column in (-1, CODEC))
    left_var = noise_var / (1 + (2 * codec_var / noise_var).square()).square()
    return torch.stack([luma_variance(profile), left_var.clamp_min(FLOOR), codec_var], 1).sqrt()
