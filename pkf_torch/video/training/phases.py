"""Training a restorer's network on generated clips: the damage estimate, then the Kalman filter, then realism."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pkf_torch.learning.trainer import train
from pkf_torch.video.networks.format1.layers import Summariser
from pkf_torch.video.networks.network import Network
from pkf_torch.video.training.sampler import Sampler
from pkf_torch.video.training.streams import Phase, Stream, advance, draw_clips, stream_loss
from pkf_torch.video.training.synthetic import ClipMaker

_VALIDATION_BATCHES = 8
_VALIDATION_FRAMES = 9


def open_phase(network: Network, phase: Phase) -> None:
    """Let only the weights that this phase trains take gradients."""
    network.train().requires_grad_(phase == "kalman")
    network.noise.requires_grad_(phase != "perceptual")
    network.perceptual.requires_grad_(phase == "perceptual")


def train_phase(network: Network, maker: ClipMaker, phase: Phase, *, seed: int, **options: Any) -> list[float]:
    """Returns the losses on clips drawn for validation. `options` are those of `learning.train`."""
    open_phase(network, phase)
    held_out = [
        Stream(draw_clips(maker, Sampler(seed, 0, index), _VALIDATION_FRAMES, network.opponent))
        for index in range(_VALIDATION_BATCHES)
    ]

    def validate() -> float:
        return float(torch.stack([advance(network, part, _VALIDATION_FRAMES, phase).loss for part in held_out]).mean())

    return train(network, stream_loss(network, maker, seed, phase), validate=validate, **options)


@torch.no_grad()
def inherit(network: Network, older: Mapping[str, Tensor]) -> None:
    """Start from the weights of an older network, where their names and shapes agree.

    A summariser's new inputs come just before its last few, and start with no say.
    """
    older = dict(older)
    for name, module in network.named_modules():
        if isinstance(module, Summariser):
            weight = older[f"{name}.entry.weight"]
            stage = network.get_submodule(name.rpartition(".")[0])
            last = module.remembered + (getattr(stage, "passing", None) is not None)
            silent = weight.new_zeros(len(weight), module.entry.in_features - weight.shape[1])
            older[f"{name}.entry.weight"] = torch.cat([weight[:, :-last], silent, weight[:, -last:]], 1)
    for name, parameter in network.named_parameters():
        if name in older and older[name].shape == parameter.shape:
            parameter.copy_(older[name])
