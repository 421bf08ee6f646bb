"""The contract that everything running over time obeys."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.filters.noise import draw_in_turn
from pkf_torch.linalg import needs_gradients
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.statespace.checks import ArrayLike, as_share, as_tensor, broadcast_batches
from pkf_torch.statespace.precision import full_precision

State = TypeVar("State")


class Filter(nn.Module, Generic[State]):
    """A filter that streams. `forward`, `step` and `run` give the same result for the same seed.

    The state belongs to the caller and is never changed in place, so one module serves many streams. `noise`, standard
    normal and of shape (*batch, time, noise_size), can stand in for `generator`.
    """

    # The axes of one step's observation.
    _axes: tuple[str, ...] = ("sensors",)

    def initial_state(self, batch_shape: Sequence[int] = ()) -> State:
        """The state before the first observation.

        Args:
            batch_shape: how many streams run side by side.
        """
        raise NotImplementedError

    @property
    def delay(self) -> int:
        """How many steps late the outputs of `step` and `run` are."""
        return 0

    def flush(self, state: State) -> Tensor:
        """The outputs that a `delay` still holds at the end of a stream.

        Args:
            state: what `initial_state`, `step` or `run` gave.

        Returns:
            (*batch, at most delay, n).
        """
        raise NotImplementedError

    def reset(self, state: State, mask: ArrayLike) -> State:
        """Start some batch items again from their next step, as at a cut.

        Args:
            state: what `initial_state`, `step` or `run` gave.
            mask: (*batch,), true for those items.

        Returns:
            The new state.
        """
        raise InputError(f"{type(self).__name__} cannot start single items again: give them a stream of their own.")

    def run(
        self,
        y: ArrayLike,
        state: State,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, State]:
        """Filter the next steps of a stream, with the arguments of `forward`.

        Args:
            state: what `initial_state`, `step` or `run` gave.

        Returns:
            The estimates, (*batch, time, n), and the state after them.
        """
        check_started(state)
        y = self._observations(y, timed=True)
        with full_precision(y.device):
            return self._run(y, state, generator, noise, controls)

    def step(
        self,
        y: ArrayLike,
        state: State,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> tuple[Tensor, State]:
        """Filter one step, with the arguments of `run` less their time axis.

        Returns:
            The estimate, (*batch, n), and the state after it.
        """
        time = -1 - len(self._axes)
        estimate, state = self.run(
            self._observations(y, timed=False).unsqueeze(time),
            state,
            generator=generator,
            noise=None if noise is None else noise.unsqueeze(time),
            controls=None if controls is None else as_tensor("controls", controls).unsqueeze(-2),
        )
        return estimate.squeeze(time), state

    def forward(
        self,
        y: ArrayLike,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        controls: ArrayLike | None = None,
    ) -> Tensor:
        """Filter whole sequences.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            generator: the source of randomness.
            noise: standard normal values to use in place of `generator`, (*batch, time, noise_size).
            controls: u, (*batch, time, k), if the model has a control matrix.

        Returns:
            The estimates, (*batch, time, n).
        """
        y = self._observations(y, timed=True)
        return self.run(y, self._state_for(y), generator=generator, noise=noise, controls=controls)[0]

    def _state_for(self, y: Tensor) -> State:
        return self.initial_state(y.shape[: -1 - len(self._axes)])

    def _run(
        self,
        y: Tensor,
        state: State,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, State]:
        raise NotImplementedError

    def _default_tensor(self) -> Tensor:
        """Has the dtype that lists and integers take, and the device that lists and arrays take."""
        raise NotImplementedError

    def _is_detached(self, kept: object) -> bool:
        """Whether the filter is being trained, and what a state has `kept` of its weights passes no gradient to them.

        They may have been stepped since, so they are to be read again.
        """
        if not torch.is_grad_enabled() or needs_gradients(*tensors_in(kept)):
            return False
        return needs_gradients(*self.parameters(), *self.buffers())

    def _observations(self, y: ArrayLike, *, timed: bool) -> Tensor:
        return as_observations(y, self._default_tensor, ("time",) * timed + self._axes)

    def _check_plain(self, controls: ArrayLike | None) -> None:
        """For a filter that takes no controls, and works in the precision of its own tensors."""
        like = self._default_tensor()
        if controls is not None:
            raise InputError(f"controls were passed, but {type(self).__name__} takes none.")
        if like.dtype != working_dtype(like):
            raise TypeError(f"the filter is {like.dtype}, too coarse: call .float() on it. Data may stay so.")


class Realistic:
    """Gives a filter a `realism` that may be changed between calls."""

    _realism: float

    @property
    def realism(self) -> float:
        """From 0, the estimate of least error, to 1, the one that looks and moves like the real thing."""
        return self._realism

    @realism.setter
    def realism(self, value: float) -> None:
        self._realism = as_share("realism", value)


def as_observations(y: ArrayLike, like: Callable[[], Tensor], axes: Sequence[str] = ("time", "sensors")) -> Tensor:
    """What is not a tensor goes to the device of `like()`, and lists and integers take its dtype."""
    tensor = as_tensor("y", y)
    if not isinstance(y, Tensor):
        tensor = tensor.to(like().device)
    if not tensor.is_complex() and (isinstance(y, Sequence) or not tensor.is_floating_point()):
        tensor = tensor.to(like().dtype)
    if tensor.ndim < len(axes):
        raise InputError(f"y has shape {tuple(tensor.shape)}: pass (*batch, {', '.join(axes)}).")
    return tensor


def check_started(state: object) -> None:
    if state is None:
        raise TypeError("state is None: start a stream with initial_state().")


def checked_mask(mask: ArrayLike, batch_shape: Sequence[int]) -> Tensor:
    """One bool for each batch item."""
    tensor = as_tensor("mask", mask)
    if tensor.dtype != torch.bool:
        raise TypeError(f"mask is {tensor.dtype}: pass one bool for each batch item.")
    shape = broadcast_batches(mask=tensor.shape, state=batch_shape)
    if batch_shape and shape != tuple(batch_shape):
        raise InputError(f"mask has shape {tuple(tensor.shape)}: pass one bool for each item, {tuple(batch_shape)}.")
    return tensor.expand(shape)


def no_steps(estimate: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """An output of no steps, given one shaped like a step's. Its default float32 widens no output joined to it."""
    return estimate.new_empty(*estimate.shape[:-1], 0, estimate.shape[-1], dtype=dtype or torch.float32)


def working_dtype(y: Tensor) -> torch.dtype:
    return torch.promote_types(y.dtype, torch.float32)


def check_noise(noise: Tensor | None, generator: torch.Generator | None, shape: Sequence[int]) -> None:
    if noise is not None and generator is not None:
        raise InputError("both noise and generator were passed: pass one of them.")
    if noise is not None and noise.shape != tuple(shape):
        raise InputError(f"noise has shape {tuple(noise.shape)}: pass {tuple(shape)}, without the time for one step.")


def check_unused_noise(noise: Tensor | None, generator: torch.Generator | None, output: Sequence[int]) -> None:
    """A filter that draws nothing also takes noise of its output's shape, so that it can stand in for one that does."""
    is_empty = noise is not None and noise.shape[-1:] == (0,)
    check_noise(noise, generator, (*output[:-1], 0) if is_empty else output)


def draw_steps(
    shape: Sequence[int], like: Tensor, generator: torch.Generator | None, used: Sequence[bool] = (True,)
) -> Tensor:
    """Noise of shape (*batch, time, size), as `draw_in_turn` makes it."""
    *batch, steps, size = shape
    return draw_in_turn((*batch, size), steps, like, generator, used).movedim(0, -2)


def detach(state: State) -> State:
    """Cut a filter's state from its history of gradients, for truncated backpropagation through time.

    Args:
        state: what `initial_state`, `step` or `run` gave.

    Returns:
        The same state, through which no gradient passes.
    """
    if isinstance(state, dict):
        return {name: detach(part) for name, part in state.items()}  # type: ignore[return-value]
    return map_tensors(Tensor.detach, state)
