"""What an example holds, and how a set of them is described."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

# The first three have no damage, but much that looks like it.
KINDS = ("clean", "snow", "print", "white", "noise", "camera", "codec", "both", "grain")
# The noise's level is noted at this many brightnesses, from black to white.
BRIGHTNESSES = 5
LEAST_VARIANCE = (0.25 / 255) ** 2


class Clips(NamedTuple):
    """Time comes first in every field. In a batch of clips, the batch comes next."""

    clean: Tensor
    reduced: Tensor  # the clean clip at the damaged one's size
    damaged: Tensor
    kind: Tensor  # its place in KINDS
    log_var: Tensor  # of the noise before clipping and coding, at each brightness
    codec_log_var: Tensor  # of the error that coding added
    told: Tensor  # how many times the true level the restorer is told, as by `sigma=` and `strength=`, or 0
    weight: Tensor  # in the loss
    is_deblocked: Tensor  # whether the only damage is from a codec that hides its own blocks

    @property
    def scale(self) -> int:
        """How many times smaller the damaged clips are."""
        return self.clean.shape[-1] // self.damaged.shape[-1]


class Mix(NamedTuple):
    """What damage is drawn.

    Attributes:
        kinds: how often each of the `KINDS` is.
        codecs: how often each codec is.
        crf: the range of a codec's rate factor.
        well_coded: scales the share of clean clips that have been through a fair encoder, whose marks are to be kept.
        told: how often the level is told, whatever the damage.
    """

    kinds: Mapping[str, float]
    codecs: Mapping[str, float] = {"h264": 54, "hevc": 24, "vp9": 6, "mpeg2video": 18, "mpeg4": 6, "mjpeg": 16}
    crf: tuple[float, float] = (26, 40)
    well_coded: float = 1.0
    told: float = 0.0


class ExampleSet(NamedTuple):
    """How some of a phase's examples are made.

    Attributes:
        name: of its folder in a store.
        mix: the damage.
        crop: the side of the damaged clips.
        rigid_share: the share of shots in which sharp things only move. Those teach most about enlarging.
        scale: how many times larger the clean clips are.
        is_still: whether each example is a single picture.
    """

    name: str
    mix: Mix
    crop: int
    rigid_share: float
    scale: int = 1
    is_still: bool = False


def labelled(clean: Tensor, damaged: Tensor, levels: Tensor | None = None, codec_var: Tensor | None = None) -> Clips:
    """Two clips of one size. The noise's `levels` broadcast to (time, BRIGHTNESSES)."""
    zeros = clean.new_zeros(len(clean))
    noise_var = zeros[:, None] if levels is None else levels.square()
    return Clips(
        clean=clean,
        reduced=clean,
        damaged=damaged,
        kind=zeros.long(),
        log_var=(noise_var + LEAST_VARIANCE).log().expand(len(clean), BRIGHTNESSES),
        codec_log_var=((zeros if codec_var is None else codec_var) + LEAST_VARIANCE).log(),
        told=zeros,
        weight=zeros + 1,
        is_deblocked=zeros.to(torch.bool),
    )


def rounded(clip: Tensor) -> Tensor:
    return (clip.clamp(0, 1) * 255).round() / 255


def there_and_back(first: int, count: int, length: int) -> list[int]:
    """`count` indices from `first` on, which turn round at each end of an axis of this length."""
    period = max(2 * length - 2, 1)
    places = (index % period for index in range(first, first + count))
    return [min(place, period - place) for place in places]
