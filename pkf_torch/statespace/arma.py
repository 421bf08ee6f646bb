"""An ARMA process as a state-space model that stays one when it is fitted."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.statespace.trainable import make_rank_one


class ArmaModel(LinearGaussianModel):
    """An ARMA process in companion form, which `ArmaFilter.state_space` makes.

    In `trainable` and in a fit, only the coefficients, the variances and the mean (`observation_offset`) can change.
    The autoregressive coefficients are the first column of `transition`, and the others are in `process_cov`.

    Args:
        *args, **parts: those of `LinearGaussianModel`.
        orders: (p, q), the degrees of the denominator and of the numerator. By default, the most that the state holds.
    """

    _settings = ("initial_cov", "time_varying", "orders")

    def __init__(self, *args: Any, orders: Sequence[int] | None = None, **parts: Any) -> None:
        super().__init__(*args, **parts)
        self._orders = (self.state_size - 1,) * 2 if orders is None else tuple(orders)

    @property
    def orders(self) -> tuple[int, int]:
        """(p, q), the degrees of the denominator and of the numerator."""
        return self._orders[0], self._orders[1]

    @property
    def denominator(self) -> Tensor:
        """(1, −φ_1, ..., −φ_p), as `ArmaFilter` takes it."""
        column = self.transition.detach()[: self._orders[0], 0]
        return torch.cat([column.new_ones(1), -column])

    @property
    def numerator(self) -> Tensor:
        """(1, θ_1, ..., θ_q). Of the numerators that give this process, it is the one that can be inverted."""
        return self._invertible()[0]

    @property
    def input_var(self) -> Tensor:
        """The variance of the white noise that drives `numerator`."""
        return self._invertible()[1]

    def zeros(self) -> np.ndarray:
        """Those of the numerator in `process_cov`, which may lie outside the unit circle."""
        return np.roots(self._loadings()[: self._orders[1] + 1].cpu().numpy()).astype(complex)

    def _loadings(self) -> Tensor:
        """The v in Q = v v'."""
        cov = self.process_cov.detach()
        largest = cov.diagonal().argmax()
        return (cov[largest] * cov[largest, largest].rsqrt()).nan_to_num()

    def _invertible(self) -> tuple[Tensor, Tensor]:
        """Moving a zero to its mirror image in the unit circle only scales the spectrum."""
        loadings = self._loadings()[: self._orders[1] + 1]
        zeros = self.zeros()
        outside = abs(zeros) > 1
        zeros[outside] = 1 / zeros[outside].conj()
        numerator = loadings.new_tensor(np.pad(np.atleast_1d(np.poly(zeros).real), (0, len(loadings) - 1 - len(zeros))))
        return numerator, loadings.square().sum() / numerator.square().sum()

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"orders": self._orders}

    def _make_trainable(self, copy: Self, name: str, mask: Tensor | None) -> None:
        places = torch.arange(self.state_size, device=self.transition.device)
        if name == "transition":
            structure = (places[:, None] >= self._orders[0]) | (places > 0)
            super()._make_trainable(copy, name, structure if mask is None else structure | mask)
        elif name == "process_cov":
            if mask is not None:
                raise InputError("an ARMA model's process_cov is fixed whole or not at all: pass it no mask.")
            make_rank_one(copy, name, self._loadings(), (places == 0) | (places > self._orders[1]))
        elif name != "observation":
            super()._make_trainable(copy, name, mask)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Release 0.1 stored the stationary covariance, which now follows from the other parts.
        if self.is_stationary:
            state_dict.pop(f"{prefix}initial_cov", None)
        super()._load_from_state_dict(state_dict, prefix, *args)
