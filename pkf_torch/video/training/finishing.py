"""Training the parts that work on restored frames, the upscaler and the smoother, on a bank of such frames."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.learning.trainer import train
from pkf_torch.progress import progress_bar
from pkf_torch.video.networks.blind.smoother import Smoother
from pkf_torch.video.networks.network import Network
from pkf_torch.video.ops.imaging import from_opponent, resize, shrink, to_opponent
from pkf_torch.video.ops.yuv import BT601
from pkf_torch.video.stages.denoise import Denoise
from pkf_torch.video.stages.stage import Picture, Tuning
from pkf_torch.video.training.damage import coded, rounded
from pkf_torch.video.training.losses import log_error, realism_loss
from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.streams import BATCH, draw_clips
from pkf_torch.video.training.synthetic import ClipMaker

# How many steps of training each batch in a bank serves, turned and mirrored.
_REUSE = 8
_LARGE = 96
_SMOOTHED_FRAMES = 5


@torch.no_grad()
def _restored(network: Network, frames: Tensor) -> list[Picture]:
    stage = Denoise(network.eval(), Tuning(realism=0), notes_plain=True)
    memory = None
    pictures = []
    for frame in frames:
        picture, memory = stage.advance(Picture(frame), memory)
        pictures.append(picture)
    return pictures


def _turned(sampler: Sampler, *clips: Tensor) -> list[Tensor]:
    axes = [axis for axis in (-1, -2) if sampler.chance(0.5)]
    transposed = sampler.chance(0.5)
    return [(clip.mT if transposed else clip).flip(axes).float() for clip in clips]


def _reduced(sampler: Sampler, clip: Tensor) -> Tensor:
    """Half the size, with light damage. A codec's is left in, so that the upscaler learns not to sharpen it."""
    small = shrink(clip, 2) if sampler.chance(0.8) else resize(clip, (_LARGE // 2,) * 2)
    if sampler.chance(0.12):
        return coded(sampler, small, sampler.choice({"h264": 2, "mjpeg": 1}), sampler.uniform(16, 32), BT601)
    return rounded(small + sampler.chance(0.8) * sampler.scale(1.5, 10) / 255 * sampler.normal(*small.shape))


def train_upscaler(upscaler: nn.Module, network: Network, maker: ClipMaker, *, seed: int, **options: Any) -> None:
    """Its inputs are what `network` makes of reduced clips. `options` are those of `learning.train`."""
    like = network.opponent
    bank = []
    for index in progress_bar(
        range(options["steps"] // (2 * _REUSE) + 1), "drawing", shown=options.get("progress", False)
    ):
        sampler = Sampler(seed, 1, index)
        clips = [maker.clip(sampler, 4, _LARGE) for _ in range(BATCH)]
        small = torch.stack([_reduced(sampler, clip) for clip in clips], 1).to(like)
        restored = torch.stack([picture.pixels for picture in _restored(network, small)[-2:]])
        clean = torch.stack(clips, 1)[-2:].to(like)
        bank += [(restored[:, item].half(), clean[:, item].half()) for item in range(BATCH)]

    def loss(step: int) -> Tensor:
        sampler = Sampler(seed, 2, step)
        pairs = [_turned(sampler, *bank[sampler.index(0, len(bank))]) for _ in range(BATCH // 2)]
        small, clean = (to_opponent(torch.stack(parts, 1).flatten(0, 1)) for parts in zip(*pairs, strict=True))
        estimate, offset, clean = (part[:, :1].unflatten(0, (2, -1)) for part in (*upscaler(small), clean))
        real = estimate.detach() + offset
        # The plain squared error counts too, since most of it lies in the few clips with fine detail.
        error = log_error(estimate, clean) / 2 + 300 * functional.mse_loss(estimate, clean)
        return error + (log_error(real, clean) + realism_loss(real, clean) / 4) / 20

    train(upscaler.train().requires_grad_(), loss, **options)


def train_smoother(smoother: Smoother, network: Network, maker: ClipMaker, *, seed: int, **options: Any) -> None:
    """Its inputs are what `network` makes of damaged clips. `options` are those of `learning.train`."""
    bank = []
    for index in progress_bar(range(options["steps"] // _REUSE + 1), "drawing", shown=options.get("progress", False)):
        clips = draw_clips(maker, Sampler(seed, 3, index), 2 * _SMOOTHED_FRAMES, network.opponent)
        pictures = _restored(network, clips.damaged)
        restored = torch.stack([picture.pixels for picture in pictures])
        variances = torch.stack([picture.damage_var for picture in pictures if picture.damage_var is not None])
        bank.append((restored, clips.damaged, clips.clean, variances))

    def loss(step: int) -> Tensor:
        sampler = Sampler(seed, 4, step)
        first = sampler.index(0, _SMOOTHED_FRAMES + 1) * sampler.chance(0.75)
        *clips, variances = (part[first : first + _SMOOTHED_FRAMES] for part in bank[sampler.index(0, len(bank))])
        restored, damaged, clean = _turned(sampler, *clips)
        estimates = [to_opponent(frame) for frame in restored]
        links = []
        memory = None
        for time in range(_SMOOTHED_FRAMES - 1):
            removed = (to_opponent(damaged[time]) - estimates[time])[:, :1]
            age = torch.full_like(variances[time], first + time)
            link, memory = smoother.link(estimates[time], estimates[time + 1], removed, variances[time], age, memory)
            links.append(link)
        smoothed = [estimates[-1]]
        for estimate, link in zip(estimates[-2::-1], links[::-1], strict=True):
            smoothed.append(smoother.step_back(estimate, smoothed[-1], link))
        output = torch.stack([from_opponent(frame) for frame in smoothed[:0:-1]])
        return log_error(output, clean[:-1])

    train(smoother.train().requires_grad_(), loss, **options)
