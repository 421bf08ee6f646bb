"""The estimators of Michaeli, Sigalov and Eldar, "Partially Linear Estimation with Application to Sparse Signal
Recovery From Measurement Pairs" (2012): linear in one measurement, y, and free in the other, z."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.estimators.sparse import SparsePrior
from pkf_torch.filters import KalmanFilter
from pkf_torch.filters.contract import Filter, working_dtype
from pkf_torch.filters.missing import split_gaps
from pkf_torch.filters.state import FilterState
from pkf_torch.filters.stepwise import times
from pkf_torch.linalg import factor, gram, sandwich
from pkf_torch.statespace.checks import ArrayLike, as_floats_together
from pkf_torch.statespace.model import LinearGaussianModel, dense_cov, like_model, sensor_parts
from pkf_torch.statespace.precision import exact_products, full_precision

Denoiser = Callable[[Tensor], Tensor]


class PartiallyLinearEstimator(nn.Module):
    """An estimator that is linear in y = H x + noise, and free in a second measurement z.

    x̂ = f(z) + K (y − H f(z)), the paper's equations 13 and 14.

    Args:
        denoiser: f, any function from z to an estimate of x.
        observation: H, (m, n).
        observation_cov: the covariance of the noise on y: a scalar, a diagonal or a matrix.
        error_cov: that of x − f(z).
    """

    observation: Tensor
    gain: Tensor

    def __init__(
        self, denoiser: Denoiser, observation: ArrayLike, observation_cov: ArrayLike, error_cov: ArrayLike
    ) -> None:
        super().__init__()
        sensor, noise_cov = sensor_parts(observation, observation_cov)
        error = dense_cov(as_floats_together(error_cov=error_cov)[0], sensor.shape[1]).to(sensor.device, torch.float64)
        whitener = factor(sandwich(sensor.double(), error) + noise_cov).whitener
        self.denoiser = denoiser
        self.register_buffer("observation", sensor)
        self.register_buffer("gain", (error @ sensor.double().mT @ gram(whitener.mT)).to(sensor))

    @classmethod
    def fit(cls, denoiser: Denoiser, observation: ArrayLike, observation_cov: ArrayLike, x: Tensor, z: Tensor) -> Self:
        """Make one by measuring the denoiser's error. The first three arguments are the constructor's.

        Args:
            x: examples, (samples, n).
            z: their second measurements.
        """
        with torch.no_grad():
            errors = (x - denoiser(z)).flatten(0, -2)
        return cls(denoiser, observation, observation_cov, gram(errors.double().T) / len(errors))

    @classmethod
    @exact_products()
    def sparse(
        cls,
        prior: SparsePrior,
        dictionary: Tensor,
        noise_var: float,
        observation: ArrayLike,
        observation_cov: ArrayLike,
    ) -> Self:
        """Make one for x = Ψ w with w sparse, and z = x plus white noise (section IV).

        Args:
            prior: a `SparsePrior` of w.
            dictionary: Ψ, which is orthogonal.
            noise_var: the variance of z's noise.
            observation: H, (m, n).
            observation_cov: the covariance of the noise on y: a scalar, a diagonal or a matrix.
        """
        error_var = prior.error_var(noise_var).to(dictionary)

        @exact_products()
        def denoise(z: Tensor) -> Tensor:
            return prior.shrink(z @ dictionary.to(z), noise_var) @ dictionary.to(z).T

        return cls(denoise, observation, observation_cov, dictionary * error_var @ dictionary.T)

    def forward(self, y: Tensor, z: Tensor) -> Tensor:
        """Estimate x, (*batch, n).

        Args:
            y: the linear measurement, (*batch, m).
            z: what the denoiser takes.
        """
        estimate = self.denoiser(z)
        with full_precision(y.device):
            return estimate + times(self.gain.to(y), y - times(self.observation.to(y), estimate))


class PartiallyLinearTracker(Filter[FilterState]):
    """A tracker of x = A x + B w from y = C x + noise and z = w + noise, where w is small but for manoeuvres.

    It takes y and z side by side, (*batch, time, m + k). Shrinking z gives a known push, and a Kalman filter takes what
    that leaves of w as its process noise (algorithm 1). The state is zero before step 0. A gap in z counts as no push.

    Args:
        transition: A, (n, n).
        drive: B, (n, k).
        observation: C, (m, n).
        observation_cov: the covariance of the noise on y: a scalar, a diagonal or a matrix.
        prior: a `SparsePrior` of w.
        noise_var: the variance of z's noise.
    """

    @exact_products()
    def __init__(
        self,
        transition: ArrayLike,
        drive: ArrayLike,
        observation: ArrayLike,
        observation_cov: ArrayLike,
        *,
        prior: SparsePrior,
        noise_var: float,
    ) -> None:
        super().__init__()
        (matrix,) = as_floats_together(drive=drive)
        if matrix.ndim != 2:
            raise InputError(f"drive has shape {tuple(matrix.shape)}: pass a matrix, (states, pushes).")
        self.prior, self._noise_var, self._pushes = prior, noise_var, matrix.shape[1]
        process_cov = matrix * prior.error_var(noise_var).to(matrix) @ matrix.T
        model = LinearGaussianModel(transition, observation, process_cov, observation_cov, 0.0, control=drive)
        self.kalman = KalmanFilter(model)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> FilterState:
        # A model's own first step takes no push, so that one is spent here, on the state of zero.
        like = self._default_tensor()
        blank, still = (
            like.new_full((size,), value)
            for size, value in ((self.kalman.model.observation_size, math.nan), (self._pushes, 0))
        )
        return self.kalman.step(blank, self.kalman.initial_state(batch_shape), controls=still)[1]

    @property
    def noise_size(self) -> int:
        """It draws no noise, so this is 0."""
        return 0

    def flush(self, state: FilterState) -> Tensor:
        return self.kalman.flush(state)

    def _default_tensor(self) -> Tensor:
        return like_model(self.kalman.model)

    def _run(
        self,
        y: Tensor,
        state: FilterState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, FilterState]:
        sensors = self.kalman.model.observation_size
        self._check_plain(controls)
        if y.shape[-1] != sensors + self._pushes or y.is_complex():
            raise InputError(f"y has shape {tuple(y.shape)}: pass {sensors} + {self._pushes} real values a step.")
        readings, _ = split_gaps(y[..., sensors:].to(working_dtype(y)))
        return self.kalman.run(
            y[..., :sensors],
            state,
            generator=generator,
            noise=noise,
            controls=self.prior.shrink(readings, self._noise_var),
        )
