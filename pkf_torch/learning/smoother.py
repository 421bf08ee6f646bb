"""The parameterised smoothers of Ruhe and Forré (appendices A and C)."""

import torch
from torch import Tensor, nn

from pkf_torch.filters.contract import full_precision
from pkf_torch.filters.stepwise import times
from pkf_torch.learning.neural import Expert, NeuralFilter
from pkf_torch.learning.reader import Decoder, Reader
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.schedule import Matrices


class NeuralSmoother(nn.Module):
    """Predicts each state from all the observations but its own, then corrects with that one. It cannot stream.

    The arguments are `NeuralFilter`'s. Each step starts from that filter's estimate of the state before. The paper
    starts from the smoothed one, which has seen this step's observation and so lets training copy the noise.
    """

    def __init__(
        self,
        observation: ArrayLike,
        observation_cov: ArrayLike,
        *,
        expert: Expert | None = None,
        recursive: bool = True,
        drifting: bool = False,
        hidden: int = 64,
    ) -> None:
        super().__init__()
        self.filter = NeuralFilter(
            observation, observation_cov, expert=expert, recursive=recursive, drifting=drifting, hidden=hidden
        )
        sensors, states = self.filter.observation.shape
        self.backward_reader = Reader(sensors, hidden, drifting=drifting)
        self.decoder = Decoder(2 * self.backward_reader.size + 2 * sensors, hidden, states)
        self.to(self.filter.observation.device)

    def forward(self, y: ArrayLike) -> Tensor:
        """(*batch, time, m) -> (*batch, time, n)."""
        y = self.filter._observations(y, timed=True)
        return self._smooth(y)[1]["mean"].view(*y.shape[:-1], self.filter._outputs).to(y)

    def log_likelihood(self, y: ArrayLike) -> Tensor:
        """The log density of each step's observation, given all the others: (*batch, time)."""
        y = self.filter._observations(y, timed=True)
        return self._smooth(y)[1]["log_likelihood"].view(y.shape[:-1]).to(y)

    def _loss(self, y: Tensor, trust: float) -> Tensor:
        filtered, smoothed = (self.filter._penalised(fields, trust) for fields in self._smooth(y))
        return (filtered + smoothed) / 2

    def _smooth(self, y: Tensor) -> tuple[Matrices, Matrices]:
        filter, fields = self.filter, self.filter._whole(y)
        y, seen = filter._flat(y)
        with full_precision(y.device):
            reading = self.backward_reader(
                y.flip(1), None if seen is None else seen.flip(1), self.backward_reader.start(len(y))
            )
            summary, following, known = (part[:, :-1].flip(1) for part in reading)
            expected = times(filter.observation, fields["predicted_mean"])
            surprises = [(following - value) * known / filter.reader.stride for value in (expected, fields["last"])]
            dynamics = filter._in_units(self.decoder(torch.cat([fields["summary"], summary, *surprises], -1)))
            smoothed = filter._update(
                dynamics, filter._anchor(fields["last"]), fields["previous_mean"], fields["previous_cov"], y, seen
            )
        # The first step has no state before it, so it keeps the filter's estimate.
        return fields, {
            name: torch.cat([fields[name][:, :1], smoothed[name][:, 1:]], 1)
            for name in ("mean", "log_likelihood", "departure")
        }
