"""ARMA filters, in direct and in lattice form."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.errors import InputError
from pkf_torch.filters.cost import is_stable
from pkf_torch.filters.stepwise import StepwiseFilter
from pkf_torch.statespace.arma import ArmaModel
from pkf_torch.statespace.checks import ArrayLike, register


class ArmaFilter(StepwiseFilter[Tensor]):
    """An ARMA filter, Σ a_i out[k − i] = Σ b_i in[k − i]: (*batch, time, size) -> the same. NaN counts as 0.

    Args:
        numerator: b_0, b_1 and so on.
        denominator: a_0, a_1 and so on.
        size: how many channels are filtered side by side.
    """

    numerator: Tensor
    denominator: Tensor

    def __init__(self, numerator: ArrayLike, denominator: ArrayLike = (1.0,), *, size: int = 1) -> None:
        super().__init__()
        register(self, {"numerator": numerator, "denominator": denominator})
        if (
            any(part.ndim != 1 or not len(part) for part in (self.numerator, self.denominator))
            or self.denominator[0] == 0
        ):
            raise InputError(
                "numerator and denominator must be lists of coefficients, and the denominator's first not 0."
            )
        self._sensors = self._outputs = size

    def initial_state(self, batch_shape: Sequence[int] = ()) -> Tensor:
        return self.numerator.new_zeros(*batch_shape, self._sensors, max(len(self.numerator), len(self.denominator)))

    def to_lattice(self) -> "LatticeFilter":
        """The same filter, by the step-down recursion. It is stable exactly if each reflection is within ±1."""
        remainder, polynomial = self._coefficients()
        reflections, taps = [], []
        for _ in range(len(polynomial) - 1):
            reflection = polynomial[-1]
            if reflection.abs() == 1:
                raise InputError("this filter has a reflection coefficient of ±1, so it has no lattice form.")
            reflections.append(reflection)
            taps.append(remainder[-1])
            remainder = (remainder - remainder[-1] * polynomial.flip(0))[:-1]
            polynomial = ((polynomial - reflection * polynomial.flip(0)) / (1 - reflection**2))[:-1]
        stacked = torch.stack(reflections[::-1]) if reflections else remainder[:0]
        return LatticeFilter(stacked, torch.stack([remainder[0], *taps[::-1]]), size=self._sensors)

    def state_space(
        self, *, input_var: float = 1.0, observation_cov: float = 0.0, mean: float | None = None
    ) -> ArmaModel:
        """The stationary process that this filter makes of white noise, as a model that keeps its form when fitted.

        Args:
            input_var: the variance of the white noise that goes in.
            observation_cov: the variance of white noise on the output. If it is 0, a fit leaves it so.
            mean: a constant that is added to the observations. If it is None, a fit finds none.

        Returns:
            An `ArmaModel`, whose first state is the filter's output.
        """
        numerator, denominator = self._coefficients()
        transition = torch.ones_like(numerator[1:]).diag(1)
        transition[:-1, 0] = -denominator[1:]
        if not is_stable(transition):
            raise InputError("this filter is not stable, so its output has no stationary distribution.")
        return ArmaModel(
            transition,
            torch.eye(1, len(transition)).to(transition),
            input_var * numerator[:, None] * numerator,
            observation_cov,
            "stationary",
            observation_offset=None if mean is None else [mean],
            orders=(len(self.denominator) - 1, len(self.numerator) - 1),
        )

    def _coefficients(self) -> tuple[Tensor, Tensor]:
        """Both at one length, with a_0 = 1."""
        parts = self.numerator, self.denominator
        numerator, denominator = (
            functional.pad(part, (0, max(map(len, parts)) - len(part))) / parts[1][0] for part in parts
        )
        return numerator, denominator

    def _batch_shape(self, state: Tensor) -> Sequence[int]:
        return state.shape[:-2]

    def _default_tensor(self) -> Tensor:
        return self.numerator

    def _advance(self, y: Tensor, mask: Tensor | None, state: Tensor) -> tuple[Tensor, Tensor]:
        """The transposed direct form II."""
        numerator, denominator = self._coefficients()
        fed = state + numerator * y[..., None]
        return fed[..., 0], functional.pad((fed - denominator * fed[..., :1])[..., 1:], (0, 1))


class LatticeFilter(StepwiseFilter[Tensor]):
    """An ARMA filter in lattice-ladder form: (*batch, time, size) -> the same.

    Args:
        reflections: p coefficients, which give the poles.
        taps: p + 1 weights, which give the zeros.
        size: how many channels are filtered side by side.
    """

    reflections: Tensor
    taps: Tensor

    def __init__(self, reflections: ArrayLike, taps: ArrayLike, *, size: int = 1) -> None:
        super().__init__()
        register(self, {"reflections": reflections, "taps": taps})
        if self.reflections.ndim != 1 or self.taps.shape != (len(self.reflections) + 1,):
            raise InputError("reflections and taps must be lists, with one more tap than there are reflections.")
        self._sensors = self._outputs = size

    def initial_state(self, batch_shape: Sequence[int] = ()) -> Tensor:
        return self.taps.new_zeros(*batch_shape, self._sensors, len(self.taps))

    def to_direct(self) -> ArmaFilter:
        """The same filter as an `ArmaFilter`."""
        denominator, numerator = torch.ones_like(self.taps[:1]), self.taps[:1]
        for reflection, tap in zip(self.reflections, self.taps[1:], strict=True):
            longer = functional.pad(denominator, (0, 1))
            denominator = longer + reflection * longer.flip(0)
            numerator = functional.pad(numerator, (0, 1)) + tap * denominator.flip(0)
        return ArmaFilter(numerator, denominator, size=self._sensors)

    def _batch_shape(self, state: Tensor) -> Sequence[int]:
        return state.shape[:-2]

    def _default_tensor(self) -> Tensor:
        return self.taps

    def _advance(self, y: Tensor, mask: Tensor | None, state: Tensor) -> tuple[Tensor, Tensor]:
        delayed = state[..., :-1]
        forwards = y[..., None] - functional.pad(self.reflections * delayed, (0, 1)).flip(-1).cumsum(-1).flip(-1)
        backwards = torch.cat([forwards[..., :1], self.reflections * forwards[..., :-1] + delayed], -1)
        return backwards @ self.taps, backwards
