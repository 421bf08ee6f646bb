"""The recurrent network that reads noisy observations, and the decoder that turns its summary into dynamics."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.linalg import identity_like


class Reading(NamedTuple):
    """After some steps: what the decoder is given, each sensor's last value, and whether it has had one."""

    summary: Tensor
    last: Tensor
    started: Tensor


class Reader(nn.Module):
    """A GRU on the observations, their changes and their gaps. A sensor that is not read keeps its last value."""

    centre: Tensor
    spread: Tensor
    stride: Tensor

    def __init__(self, sensors: int, hidden: int, *, drifting: bool) -> None:
        super().__init__()
        self.drifting, self.size = drifting, hidden + 3 * sensors
        self.gru = nn.GRU(3 * sensors, hidden, batch_first=True)
        for name, value in {"centre": 0.0, "spread": 1.0, "stride": 1.0}.items():
            self.register_buffer(name, torch.full((sensors,), value))

    def set_scales(self, y: Tensor) -> None:
        """Measure the mean, the spread and the usual change of each sensor."""
        centre = y.flatten(0, -2).nanmean(0).nan_to_num()
        self.centre.copy_(centre)
        for scale, values in ((self.spread, y - centre), (self.stride, y.diff(dim=-2))):
            size = values.square().flatten(0, -2).nanmean(0).sqrt()
            scale.copy_(torch.where(size > 0, size, 1))

    def start(self, count: int) -> Reading:
        last = self.centre.expand(count, -1)
        return Reading(last.new_zeros(count, self.size), last, torch.zeros_like(last))

    def forward(self, y: Tensor, mask: Tensor | None, before: Reading) -> Reading:
        """(batch, time, m) -> the reading before each step and after the last, with time as the second axis."""
        mask = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
        steps = torch.arange(1, y.shape[1] + 1, device=y.device)[:, None]
        latest = torch.cat([torch.zeros_like(mask[:, :1]), mask * steps], 1).cummax(1).values
        last = torch.cat([before.last[:, None], y], 1).gather(1, latest)
        started = torch.maximum(before.started[:, None], (latest > 0).to(y))
        level = (last[:, 1:] - self.centre) / self.spread * (not self.drifting)
        inputs = torch.cat([level, last.diff(dim=1) * started[:, :-1] / self.stride, (~mask).to(y)], -1)
        # cuDNN's GRU has no backward pass in evaluation mode. With no dropout, the modes differ in nothing else.
        self.gru.train(self.training or torch.is_grad_enabled())
        hidden, _ = self.gru(inputs, before.summary[None, :, : self.gru.hidden_size].contiguous())
        return Reading(torch.cat([before.summary[:, None], torch.cat([hidden, inputs], -1)], 1), last, started)


class Dynamics(NamedTuple):
    """A correction to the transition, an offset, and a factor of the process covariance."""

    correction: Tensor
    offset: Tensor
    process_root: Tensor


class Decoder(nn.Module):
    """Starts at no correction, no offset and a covariance of I. The offset and the factor are in the caller's units."""

    def __init__(self, inputs: int, hidden: int, states: int) -> None:
        super().__init__()
        self.states = states
        self.layers = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU())
        self.exit = nn.Linear(hidden + inputs, 2 * states * (states + 1))
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(self, summary: Tensor) -> Dynamics:
        values = self.exit(torch.cat([self.layers(summary), summary], -1)).unflatten(
            -1, (2, self.states, self.states + 1)
        )
        (correction, root), (offset, log_scale) = values[..., :-1].unbind(-3), values[..., -1].unbind(-2)
        return Dynamics(
            correction / 10, offset, (root.tril(-1) + identity_like(root)) * log_scale.clamp(-9, 9).exp()[..., None, :]
        )
