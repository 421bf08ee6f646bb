"""The parameterised smoothers of Ruhe and Forré (appendices A and C)."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from pkf_torch.filters.contract import as_observations
from pkf_torch.filters.stepwise import times
from pkf_torch.learning.neural import Expert, NeuralFilter, NeuralMoments
from pkf_torch.learning.reader import Decoder, Dynamics, Reader
from pkf_torch.runtime.records import combine
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.precision import full_precision


class RevisingFilter(NeuralFilter):
    """A filter that takes each step a second time, with dynamics that were predicted from later observations too."""

    def revise(
        self, y: Tensor, backward_reader: Reader, decode: Callable[[Tensor], Dynamics]
    ) -> tuple[NeuralMoments, NeuralMoments]:
        """The steps as filtered, and as revised."""
        steps, past = self._whole(y)
        y, mask = self._flat(y)
        means = steps.moments.means
        with full_precision(y.device):
            future = backward_reader(y.flip(1), None if mask is None else mask.flip(1), backward_reader.start(len(y)))
            summary, following, known = (part[:, :-1].flip(1) for part in future)
            expected = times(self.observation, means.predicted)
            surprises = [(following - value) * known / self.reader.stride for value in (expected, past.last)]
            dynamics = self._in_units(decode(torch.cat([past.summary, summary, *surprises], -1)))
            revised = self._update(
                dynamics, self._anchor(past.last), means.previous, steps.moments.previous_cov, y, mask
            )
        # The first step has no state before it, so it keeps the filter's estimate.
        return steps, combine(lambda pair: torch.cat([pair[0][:, :1], pair[1][:, 1:]], 1), [steps, revised])

    def mean_loss(self, both: tuple[NeuralMoments, NeuralMoments], trust: float) -> Tensor:
        return (self._penalised(both[0], trust) + self._penalised(both[1], trust)) / 2


class NeuralSmoother(nn.Module):
    """A smoother that predicts each state from all the observations but its own, then corrects with that one.

    It cannot stream. Each step starts from a `NeuralFilter`'s estimate of the state before. The paper starts from the
    smoothed one, which has seen this step's observation and so lets training copy the noise.

    Args:
        observation: C, (m, n).
        observation_cov: the covariance of the noise on y: a scalar, a diagonal or a matrix.
        expert: a rough transition to start from: a matrix, or a function from states, (batch, n), to matrices.
        recursive: if false, the GRU predicts each state directly, as the paper's recurrent filter does.
        drifting: whether the observations wander without bound, so that only their changes are read.
        hidden: the width of the GRU and of its decoder.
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
        self.filter = RevisingFilter(
            observation, observation_cov, expert=expert, recursive=recursive, drifting=drifting, hidden=hidden
        )
        sensors, states = self.filter.observation.shape
        self.backward_reader = Reader(sensors, hidden, drifting=drifting)
        self.decoder = Decoder(2 * self.backward_reader.size + 2 * sensors, hidden, states)
        self.to(self.filter.observation.device)

    def forward(self, y: ArrayLike) -> Tensor:
        """Smooth whole sequences.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.

        Returns:
            The estimates, (*batch, time, n).
        """
        y = as_observations(y, lambda: self.filter.transition)
        return self._smooth(y)[1].moments.means.filtered.view(*y.shape[:-1], len(self.filter.transition)).to(y)

    def log_likelihood(self, y: ArrayLike) -> Tensor:
        """The log density of each step's observation, given all the others: (*batch, time).

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
        """
        y = as_observations(y, lambda: self.filter.transition)
        return self._smooth(y)[1].log_likelihood.view(y.shape[:-1]).to(y)

    def loss(self, y: Tensor, *, trust: float = 0.0) -> Tensor:
        """The mean of `NeuralFilter.loss` for the filter inside and for the smoother.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            trust: the weight of the squared departure from the expert.
        """
        return self.filter.mean_loss(self._smooth(y), trust).view(y.shape[:-1])

    def _smooth(self, y: Tensor) -> tuple[NeuralMoments, NeuralMoments]:
        return self.filter.revise(y, self.backward_reader, self.decoder)
