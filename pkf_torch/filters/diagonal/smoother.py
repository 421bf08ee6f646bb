"""The smoother for independent scalar states."""

from typing import NamedTuple

from torch import Tensor

from pkf_torch.filters.compiled import Compilable
from pkf_torch.filters.diagonal.filter import DiagonalKalmanFilter, output_form
from pkf_torch.filters.diagonal.steps import Belief, Smoothed, smooth_steps
from pkf_torch.filters.missing import Missing
from pkf_torch.statespace.checks import ArrayLike
from pkf_torch.statespace.diagonal import DiagonalGaussianModel


class DiagonalGaussian(NamedTuple):
    """A belief at each step: means and variances, both (*batch, time, *state)."""

    mean: Tensor
    var: Tensor


class TwoWayFilter(DiagonalKalmanFilter):
    """Also passes backwards through whole sequences."""

    def sequences(self, y: ArrayLike) -> Tensor:
        return self._observations(y, timed=True)

    def forwards(self, y: Tensor) -> Belief:
        return self._belief(y, None)[0]

    def both_ways(self, y: Tensor, observation_var: ArrayLike | None = None) -> tuple[Belief, Smoothed]:
        """The smoothed means include the model's own."""
        belief, values = self._belief(y, observation_var)
        smoothed = smooth_steps(belief, values.transition)
        return belief, smoothed._replace(mean=smoothed.mean + values.mean)

    def smooth(self, y: ArrayLike, observation_var: ArrayLike | None) -> DiagonalGaussian:
        y = self.sequences(y)
        mean, var, _ = self.both_ways(y, observation_var)[1]
        dtype = y.dtype.to_complex() if mean.is_complex() else y.dtype
        var = var.to(y.device, dtype.to_real()).expand(mean.shape)
        return DiagonalGaussian(mean.to(y.device, dtype).movedim(0, self._time), var.movedim(0, self._time))


class DiagonalKalmanSmoother(Compilable):
    """The smoother of independent scalar states: each one's estimate from the whole sequence. It cannot stream.

    Args:
        model: a `DiagonalGaussianModel`.
        observed: one bool for each step, false at gaps that are known beforehand, so that the plan allows for them.
        missing: "detect" looks for NaN in the data. "planned" does not, which saves a host sync.
    """

    def __init__(
        self, model: DiagonalGaussianModel, *, observed: ArrayLike | None = None, missing: Missing = "detect"
    ) -> None:
        super().__init__()
        self.filter = TwoWayFilter(model, observed=observed, missing=missing)

    def forward(self, y: ArrayLike, *, observation_var: ArrayLike | None = None) -> Tensor:
        """Smooth whole sequences.

        Args:
            y: the observations, (*batch, time, *state), with NaN for what was not observed.
            observation_var: the noise's variance for each value, in place of the model's. It broadcasts to y.

        Returns:
            The estimates, shaped as y.
        """
        if self._is_compiled():
            y = self.filter.sequences(y)
            return self._as_operator(output_form(self.filter.model, y), y=y, observation_var=observation_var)
        return self.filter.smooth(y, observation_var).mean

    def posterior(self, y: ArrayLike, *, observation_var: ArrayLike | None = None) -> DiagonalGaussian:
        """The estimates with their variances, from the arguments of `forward`.

        Returns:
            `mean` and `var`, each shaped as y.
        """
        return self.filter.smooth(y, observation_var)
