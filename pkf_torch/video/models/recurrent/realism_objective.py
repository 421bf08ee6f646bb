"""What realism is trained to minimise: distances in VGG-16's features, a critic's verdict, and a little error."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from pkf_torch.metrics.vgg import VggDistances, max_pool
from pkf_torch.ops.imaging import gaussian_blur
from pkf_torch.ops.motion import warp
from pkf_torch.runtime.records import map_tensors
from pkf_torch.video.examples.clips import Clips
from pkf_torch.video.models.objective import StepResult
from pkf_torch.video.models.recurrent.estimate import Estimate
from pkf_torch.video.models.recurrent.layers import luma
from pkf_torch.video.models.recurrent.model import RecurrentModel
from pkf_torch.video.models.recurrent.objectives import FLOOR, BehindTheFilter, mean, mixed_precision, targets_of
from pkf_torch.video.models.recurrent.realism import NOISE_CHANNELS
from pkf_torch.video.models.recurrent.state import FilterState

# These are beside LPIPS.
_CRITIC_WEIGHT = 0.08
_TEXTURE_WEIGHT = 1.0
_ERROR_WEIGHT = 0.08
_BOILING_WEIGHT = 0.06
_OVERDRAWING_WEIGHT = 0.1
# The judged piece lies up to this far from the corner, so that nothing can be drawn on VGG's own grid.
_JITTER = 8
_MOST_SIDE = 176
# The fifth stage has few places in such a piece, and its gradient is mostly noise.
_STAGES = 4
_SCALES = (1, 2, 4)


class RealismState(NamedTuple):
    filtering: FilterState
    offset: Tensor
    lacking: Tensor  # the luma that the last picture of least error lacked
    number: Tensor  # (batch,): keys the noise


class Critic(nn.Module):
    """Says, place by place and for each scale, how real a picture's fine detail and features look."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.heads = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(channels, width, 3, stride, 1),
                nn.LeakyReLU(0.2),
                nn.Conv2d(width, width, 3, 1, 1),
                nn.LeakyReLU(0.2),
                nn.Conv2d(width, len(_SCALES), 1, bias=False),
            )
            for channels, stride in ((16, 1), (128, 2), (256, 1), (512, 1))
        )

    def forward(self, maps: list[Tensor], scale: int) -> list[Tensor]:
        return [head(each).float()[:, _SCALES.index(scale)] for head, each in zip(self.heads, maps, strict=True)]


class RealismObjective(BehindTheFilter):
    """Half of each batch follows the filter, and half the smoother, since one network serves both."""

    def __init__(self, model: RecurrentModel) -> None:
        super().__init__(model)
        self.detail = model.detail
        self.critic = Critic()
        self.vgg = VggDistances()

    def trained_parts(self) -> dict[str, nn.Module]:
        return {"detail": self.detail, "critic": self.critic}

    def initial_state(self, clips: Clips) -> RealismState:
        zeros = torch.zeros_like(clips.clean[0, :, :1])
        # Any number will do that differs from clip to clip.
        number = (1e4 * mean(clips.damaged[0])).long()
        return RealismState(super().initial_state(clips), zeros, zeros, number)

    def forward(self, clips: Clips, state: RealismState) -> StepResult:
        level = targets_of(clips).level
        with mixed_precision(level.device):
            return self._losses(clips, level, state)

    def _losses(self, clips: Clips, level: Tensor, state: RealismState) -> StepResult:
        filtering, offset, last_lacking, number = state
        estimates, filtering = self.forwards(clips.damaged, filtering, level)
        half = (len(level) + 1) // 2
        outputs, penalties = [], []
        with torch.no_grad():
            later = [_items(estimate, slice(half, None)) for estimate in estimates]
            later = self.smoothed(later, clips.damaged[:, half:], level[half:]) if half < len(level) else []
        for time, causal in enumerate(estimates):
            parts = [(_items(causal, slice(half)), self.filter.readout)]
            parts += [(later[time], self.smoother.readout)] if later else []
            with torch.no_grad():
                picture = torch.cat([readout(part, clips.scale) for part, readout in parts])
                estimate = causal._replace(
                    picture=torch.cat([part.picture for part, _ in parts]),
                    features=(torch.cat([torch.cat(part.features, 1) for part, _ in parts]),),
                )
            noise = self.detail.process_noise(number + time, *causal.picture.shape[2:], NOISE_CHANNELS)
            predicted = warp(offset, causal.motion)
            offset = self.detail(estimate, picture, predicted, noise)
            lacking = luma(clips.clean[time] - picture)
            penalties.append(_penalties(offset, predicted, lacking, warp(last_lacking, causal.motion)))
            outputs.append(picture + offset)
            last_lacking = lacking
        pieces = (_piece(pictures, number[0]) for pictures in (outputs[-1], clips.clean[-1]))
        perceptual, critic_losses = self._judged(*pieces, scale=clips.scale)
        after = RealismState(filtering, offset, last_lacking, number + len(estimates))
        return StepResult(perceptual + torch.stack(penalties).mean(0), (torch.stack(outputs),), after, critic_losses)

    def _judged(self, output: Tensor, truth: Tensor, *, scale: int) -> tuple[Tensor, Tensor]:
        """Realism's loss, and the critic's. Neither passes a gradient to the other's weights."""
        ours, theirs = (list(itertools.islice(self.vgg.features(each, max_pool), _STAGES)) for each in (output, truth))
        our_units, their_units = ([_unit_length(maps) for maps in stages] for stages in (ours, theirs))
        lpips = self.vgg.between_units(our_units, their_units)
        texture = torch.stack([_unlikeness(*pair) for pair in zip(ours, theirs, strict=True)]).mean(0)

        fake = [_fine_detail(output), *(4 * maps for maps in our_units[1:])]
        real = self.critic([_fine_detail(truth), *(4 * maps for maps in their_units[1:])], scale)
        frozen = {name: weight.detach() for name, weight in self.critic.named_parameters()}
        verdicts = functional_call(self.critic, frozen, (fake, scale))
        fooling = torch.stack(
            [(one.detach() - other).relu().mean((1, 2)) for one, other in zip(real, verdicts, strict=True)]
        )
        verdicts = self.critic([maps.detach() for maps in fake], scale)
        telling = torch.stack(
            [(one - other - 1).square().mean((1, 2)) for one, other in zip(real, verdicts, strict=True)]
        )
        return lpips + _TEXTURE_WEIGHT * texture + _CRITIC_WEIGHT * fooling.mean(0), _CRITIC_WEIGHT * telling.mean(0)


def _items(estimate: Estimate, items: slice) -> Estimate:
    return map_tensors(lambda part: part[items], estimate)


def _penalties(offset: Tensor, predicted: Tensor, lacking: Tensor, last_lacking: Tensor) -> Tensor:
    """The logs of how many times the offset raises the error and its change along the motion."""

    def raised(added: Tensor, truth: Tensor, floor: float) -> Tensor:
        return (mean((added - truth).square()) + floor).log() - (mean(truth.square()) + floor).log()

    boiling = raised(offset - predicted, lacking - last_lacking, FLOOR / 2)
    # VGG's features have unit length, so on a dark, flat part they reward a weave that is far stronger than the truth.
    drawn_var, lacking_var = (gaussian_blur(part.square(), 3) + FLOOR / 16 for part in (offset, lacking))
    overdrawing = mean((drawn_var / lacking_var).log().relu())
    return (
        _ERROR_WEIGHT * raised(offset, lacking, FLOOR) + _BOILING_WEIGHT * boiling + _OVERDRAWING_WEIGHT * overdrawing
    )


def _piece(pictures: Tensor, number: Tensor) -> Tensor:
    """Its place depends on `number`, and is never read on the host."""
    side = min(pictures.shape[-1] - _JITTER, _MOST_SIDE)
    spare = pictures.shape[-1] - side + 1
    places = torch.arange(side, device=pictures.device)
    return pictures.index_select(2, places + 31 * number % spare).index_select(3, places + number // 3 % spare)


def _unit_length(maps: Tensor) -> Tensor:
    """A place with no features has a finite gradient."""
    maps = maps.float()
    return maps * (maps.square().sum(1, keepdim=True) + 1e-6).rsqrt()


def _unlikeness(ours: Tensor, theirs: Tensor) -> Tensor:
    """DISTS's term for each channel's mean."""
    first, second = (maps.float().mean((2, 3)) for maps in (ours, theirs))
    return ((first - second).square() / (first.square() + second.square() + 1e-2)).mean(1)


def _fine_detail(pictures: Tensor) -> Tensor:
    brightness = luma(pictures)
    return functional.pixel_unshuffle((12 * (brightness - functional.avg_pool2d(brightness, 5, 1, 2))).tanh(), 4)
