"""Training the parts that work on restored frames, the upscaler and the smoother, on a bank of such frames."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.video.networks.blind.smoother import Smoother
from pkf_torch.video.networks.network import Network
from pkf_torch.video.ops.imaging import from_opponent, resize, shrink, to_opponent
from pkf_torch.video.ops.yuv import BT601
from pkf_torch.video.stages.denoise import Denoise
from pkf_torch.video.stages.smooth import Smooth
from pkf_torch.video.stages.stage import Picture, Tuning
from pkf_torch.video.training.banks import Example, examples_of, fill_bank, quick_convolutions, train_on_bank
from pkf_torch.video.training.damage import coded, rounded
from pkf_torch.video.training.losses import log_error, realism_loss
from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.streams import BATCH, draw_clips
from pkf_torch.video.training.synthetic import ClipMaker

_LARGE = 96
_SMOOTHED_FRAMES = 5
_REFINED_FRAMES = {4: 4, 8: 3, 20: 1}
_REFINER_BATCH = 6


@torch.no_grad()
def _restored(network: Network, frames: Tensor) -> list[Picture]:
    stage = Denoise(network.eval(), Tuning(realism=0), notes_plain=True)
    memory = None
    pictures = []
    for frame in frames:
        picture, memory = stage.advance(Picture(frame), memory)
        pictures.append(picture)
    return pictures


def _reduced(sampler: Sampler, clip: Tensor) -> Tensor:
    """Half the size, with light damage. A codec's is left in, so that the upscaler learns not to sharpen it."""
    small = shrink(clip, 2) if sampler.chance(0.8) else resize(clip, (_LARGE // 2,) * 2)
    if sampler.chance(0.12):
        return coded(sampler, small, sampler.choice({"h264": 2, "mjpeg": 1}), sampler.uniform(16, 32), BT601)
    return rounded(small + sampler.chance(0.8) * sampler.scale(1.5, 10) / 255 * sampler.normal(*small.shape))


def train_upscaler(upscaler: nn.Module, network: Network, maker: ClipMaker, *, seed: int, **options: Any) -> None:
    """Its inputs are what `network` makes of reduced clips. `options` are those of `learning.train`."""
    like = network.opponent

    def draw(sampler: Sampler) -> list[Example]:
        clips = [maker.clip(sampler, 4, _LARGE) for _ in range(BATCH)]
        small = torch.stack([_reduced(sampler, clip) for clip in clips], 1).to(like)
        restored = torch.cat([picture.pixels for picture in _restored(network, small)[1::2]])
        return examples_of(restored, torch.stack(clips, 1)[1::2].flatten(0, 1).to(like))

    def loss(small: Tensor, clean: Tensor) -> Tensor:
        estimate, offset, clean = (part[None, :, :1] for part in (*upscaler(to_opponent(small)), to_opponent(clean)))
        real = estimate.detach() + offset
        # The plain squared error counts too, since most of it lies in the few clips with fine detail.
        error = log_error(estimate, clean) / 2 + 300 * functional.mse_loss(estimate, clean)
        return error + (log_error(real, clean) + realism_loss(real, clean) / 4) / 20

    bank = fill_bank(draw, options["steps"] // 2 + 1, seed, 1, progress=options.get("progress", False))
    with quick_convolutions(upscaler):
        train_on_bank(upscaler, bank, loss, batch=BATCH, seed=seed, **options)


def train_smoother(smoother: Smoother, network: Network, maker: ClipMaker, *, seed: int, **options: Any) -> None:
    """Trains its gains, on what `network` makes of damaged clips. `options` are those of `learning.train`."""
    stage = Smooth(smoother, network, _SMOOTHED_FRAMES)

    def draw(sampler: Sampler) -> list[Example]:
        clips = draw_clips(maker, sampler, 2 * _SMOOTHED_FRAMES, network.opponent)
        pictures = _restored(network, clips.damaged)
        restored = torch.stack([picture.pixels for picture in pictures])
        levels = torch.stack([picture.damage_var.sqrt() for picture in pictures if picture.damage_var is not None])
        examples = []
        for first in (0, sampler.index(1, _SMOOTHED_FRAMES + 1)):
            parts = (restored, clips.damaged, clips.clean, levels)
            ages = levels.new_full((BATCH,), first)
            examples += examples_of(*(part[first : first + _SMOOTHED_FRAMES].transpose(0, 1) for part in parts), ages)
        return examples

    def loss(restored: Tensor, damaged: Tensor, clean: Tensor, levels: Tensor, ages: Tensor) -> Tensor:
        pictures = [
            Picture(restored[:, time], source=damaged[:, time], damage_var=levels[:, time].square())
            for time in range(_SMOOTHED_FRAMES)
        ]
        queue = stage.joined(pictures[0], None)._replace(age=ages)
        for picture in pictures[1:]:
            queue = stage.joined(picture, queue)
        output = torch.stack([from_opponent(frame) for frame in stage.smoothed(queue.waiting)[:-1]])
        return log_error(output, clean.transpose(0, 1)[:-1])

    bank = fill_bank(draw, 2 * options["steps"], seed, 3, progress=options.get("progress", False))
    train_on_bank(smoother, bank, loss, batch=BATCH, seed=seed, **options)


def train_smoothers_refiner(
    smoother: Smoother, network: Network, maker: ClipMaker, *, seed: int, **options: Any
) -> None:
    """Its inputs are what `network` and the smoother's gains make of damaged clips."""
    stage = Smooth(smoother.eval(), network, _SMOOTHED_FRAMES)
    refiner = smoother.refiner
    if refiner is None:
        raise InputError("this smoother has no refiner.")

    def draw(sampler: Sampler) -> list[Example]:
        clips = draw_clips(maker, sampler, sampler.choice(_REFINED_FRAMES), network.opponent, size=_LARGE)
        first, *others = _restored(network, clips.damaged)
        queue = stage.joined(first, None)
        for picture in others:
            queue = stage.joined(picture, queue)
        smoothed = stage.smoothed(queue.waiting)
        examples = []
        for index, clean in enumerate(clips.clean):
            # Frames of one clip teach much the same, and few frames are a clip's first or last.
            if sampler.chance(0.8 if 0 < index < len(others) else 0.2):
                estimate, seen, views, level = stage.draft(queue.waiting, smoothed, index)
                examples += examples_of(clean, clips.weight[index], level, estimate, seen, *views)
        return examples

    def loss(clean: Tensor, weight: Tensor, level: Tensor, estimate: Tensor, seen: Tensor, *views: Tensor) -> Tensor:
        return log_error(from_opponent(refiner(estimate, seen, views, level))[None], clean[None], weight)

    bank = fill_bank(draw, options["steps"], seed, 4, progress=options.get("progress", False))
    with quick_convolutions(refiner):
        train_on_bank(refiner, bank, loss, batch=_REFINER_BATCH, seed=seed, **options)
