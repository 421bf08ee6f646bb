"""The self-supervised filters of Ruhe and Forré, "Self-Supervised Inference in State-Space Models" (2022)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Realistic, check_noise, draw_steps
from pkf_torch.filters.moments import Means
from pkf_torch.filters.stepwise import Linearised, StepwiseFilter, correct, times
from pkf_torch.learning.reader import Decoder, Dynamics, Reader, Reading
from pkf_torch.linalg import couple, diagonal, gram, holds, identity_like
from pkf_torch.runtime.records import combine, map_tensors
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, as_tensor, register
from pkf_torch.statespace.model import sensor_parts
from pkf_torch.statespace.precision import full_precision
from pkf_torch.statespace.recursion import recur

Expert = ArrayLike | Callable[[Tensor], Tensor]

_WIDEST = 4096


class NeuralState(NamedTuple):
    """Where a stream stands. `step` counts the steps taken; the other fields are private."""

    step: int
    reading: Reading
    mean: Tensor
    cov: Tensor
    offset: Tensor
    batch_shape: tuple[int, ...]


class NeuralMoments(NamedTuple):
    """What the filter made of each step, as (batch, time, ...)."""

    moments: Linearised
    process_root: Tensor
    update_root: Tensor
    white: Tensor  # the innovation
    log_likelihood: Tensor
    departure: Tensor  # of the prediction, from the expert's


class NeuralFilter(Realistic, StepwiseFilter[NeuralState]):
    """A Kalman filter whose transition, offset and process covariance a GRU predicts from the observations so far.

    Only y = C x + r is known.

    Args:
        observation: C, (m, n).
        observation_cov: the covariance of the noise on y: a scalar, a diagonal or a matrix.
        expert: a rough transition to start from: a matrix, or a function from states, (batch, n), to matrices.
        recursive: if false, the GRU predicts each state directly, as the paper's recurrent filter does.
        drifting: whether the observations wander without bound, so that only their changes are read.
        hidden: the width of the GRU and of its decoder.
        realism: from 0, the Kalman estimate, to 1, the perceptual one under the learned dynamics.
        leak: the share by which the distance between those two shrinks at each step. Without it, the perceptual
            estimate would leave a chaotic system's path for good.
    """

    observation: Tensor
    observation_cov: Tensor
    transition: Tensor

    def __init__(
        self,
        observation: ArrayLike,
        observation_cov: ArrayLike,
        *,
        expert: Expert | None = None,
        recursive: bool = True,
        drifting: bool = False,
        hidden: int = 64,
        realism: float = 0.0,
        leak: float = 0.5,
    ) -> None:
        super().__init__()
        sensor, noise_cov = sensor_parts(observation, observation_cov)
        self._sensors, self._outputs = sensor.shape
        if not holds(torch.linalg.eigvalsh(noise_cov) > 0):
            raise InputError("observation_cov is singular: with no noise to tell from the signal, nothing is learned.")
        if max(as_count("hidden", hidden, 1), self._outputs**2) > _WIDEST:
            raise InputError(f"hidden is {hidden}, with {self._outputs} states: the most are {_WIDEST} and 64.")
        if expert is not None and not recursive:
            raise InputError("a recurrent filter has no transition: leave out expert, or recursive=False.")
        self._expert = expert if callable(expert) else None
        transition = torch.eye(self._outputs) if expert is None or callable(expert) else as_tensor("expert", expert)
        if transition.shape != (self._outputs,) * 2:
            raise InputError(f"expert has shape {tuple(transition.shape)}: pass {(self._outputs,) * 2}, or a function.")
        parts = {"observation": sensor, "observation_cov": noise_cov, "transition": transition}
        register(
            self, {name: part.detach().to(sensor.device, torch.get_default_dtype()) for name, part in parts.items()}
        )
        self.recursive, self.realism, self.leak = recursive, realism, as_share("leak", leak)
        self.reader = Reader(self._sensors, hidden, drifting=drifting)
        self.decoder = Decoder(self.reader.size, hidden, self._outputs)
        self.to(sensor.device)

    @property
    def noise_size(self) -> int:
        """How many standard normal values a step takes."""
        return self._outputs

    def initial_state(self, batch_shape: Sequence[int] = ()) -> NeuralState:
        count, like = torch.Size(batch_shape).numel(), self.transition
        zeros = like.new_zeros(count, len(like))
        return NeuralState(
            0, self.reader.start(count), zeros, like.new_zeros(count, *like.shape), zeros, tuple(batch_shape)
        )

    def log_likelihood(self, y: ArrayLike) -> Tensor:
        """The log density of each step's observation, given those before it: (*batch, time).

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
        """
        y = self._observations(y, timed=True)
        return self._whole(y)[0].log_likelihood.view(y.shape[:-1]).to(y)

    def smooth(self, y: ArrayLike) -> Tensor:
        """The linearised smoother: a Rauch–Tung–Striebel pass back through the predicted dynamics.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.

        Returns:
            The estimates, (*batch, time, n).
        """
        y = self._observations(y, timed=True)
        with full_precision(y.device):
            return self._whole(y)[0].moments.smoothed().reshape(*y.shape[:-1], self._outputs).to(y)

    def loss(self, y: Tensor, *, trust: float = 0.0) -> Tensor:
        """What training minimises: each step's negative log-likelihood, plus a penalty.

        Args:
            y: the observations, (*batch, time, m), with NaN for what was not observed.
            trust: the weight of the squared departure from the expert.

        Returns:
            (*batch, time).
        """
        return self._penalised(self._whole(y)[0], trust).view(y.shape[:-1])

    def _penalised(self, steps: NeuralMoments, trust: float) -> Tensor:
        return trust * (steps.departure / self._noise_unit()).square().sum(-1) - steps.log_likelihood

    def _batch_shape(self, state: NeuralState) -> Sequence[int]:
        return state.batch_shape

    def _noise_unit(self) -> Tensor:
        """The change of state that the sensors read as one standard deviation of their noise."""
        return (diagonal(self.observation_cov).mean() / self.observation.square().sum(1).mean()).sqrt()

    def _default_tensor(self) -> Tensor:
        return self.transition

    def _flat(self, y: Tensor, controls: ArrayLike | None = None) -> tuple[Tensor, Tensor | None]:
        return self._readings(y.reshape(y.shape[:-2].numel(), *y.shape[-2:]), controls)

    def _whole(self, y: Tensor) -> tuple[NeuralMoments, Reading]:
        if not y.shape[-2]:
            raise InputError("y has no steps.")
        with full_precision(y.device):
            return self._filter(*self._flat(y), self._state_for(y))[:2]

    def _run(
        self,
        y: Tensor,
        state: NeuralState,
        generator: torch.Generator | None,
        noise: Tensor | None,
        controls: ArrayLike | None,
    ) -> tuple[Tensor, NeuralState]:
        (values, mask), shape = self._flat(y, controls), (*y.shape[:-1], self._outputs)
        check_noise(noise, generator, shape)
        if len(values) != len(state.mean):
            raise InputError(f"y has batch shape {tuple(y.shape[:-2])}, but the state has {len(state.mean)} items.")
        if not y.numel():
            return y.new_empty(shape), state
        starting = state.step == 0
        steps, _, state = self._filter(values, mask, state)
        estimate = steps.moments.means.filtered
        if self.realism:
            noise = draw_steps(shape, values, generator) if noise is None else noise.to(values)
            offsets = self._offsets(steps, noise.reshape(estimate.shape), state.offset, starting=starting)
            estimate, state = estimate + self.realism * offsets, state._replace(offset=offsets[:, -1])
        return estimate.reshape(shape).to(y), state

    def _offsets(self, steps: NeuralMoments, noise: Tensor, offset: Tensor, *, starting: bool) -> Tensor:
        """d = (1 − leak) A d + J − u, where J is the Kalman update u stretched into the process noise."""
        from_source, from_noise = couple(steps.process_root, steps.update_root)
        drive = times(from_source, steps.white) + times(from_noise, noise[..., : from_noise.shape[-1]])
        running = torch.arange(drive.shape[1], device=drive.device)[:, None] >= starting
        drive = (drive - times(steps.update_root, steps.white)) * running
        return recur((1 - self.leak) * steps.moments.transition, drive, offset)[:, 1:]

    def _anchor(self, last: Tensor) -> Tensor:
        """The state that corrections are measured from: the mean one, or for drifting data the last one seen."""
        return times(
            torch.linalg.pinv(self.observation), last if self.reader.drifting else self.reader.centre.expand_as(last)
        )

    def _in_units(self, dynamics: Dynamics) -> Dynamics:
        """A recursive filter's corrections are about the size of the noise; a direct prediction is that of the data."""
        reader, small = self.reader, self._noise_unit()
        large = (reader.stride if reader.drifting else reader.spread).mean() / self.observation.square().sum(
            1
        ).mean().sqrt()
        return Dynamics(
            dynamics.correction, dynamics.offset * (small if self.recursive else large), dynamics.process_root * small
        )

    def _update(
        self, dynamics: Dynamics, anchor: Tensor, mean: Tensor, cov: Tensor, y: Tensor, mask: Tensor | None
    ) -> NeuralMoments:
        """Predict from the last estimate, and correct with y. Any axes before the last are batch."""
        if self.recursive:
            expert = (
                self.transition if self._expert is None else self._expert(mean.flatten(0, -2)).view(*mean.shape, -1)
            )
            transition = expert + dynamics.correction
            departure = times(dynamics.correction, mean - anchor) + dynamics.offset
            predicted = times(expert, mean) + departure
        else:
            transition, predicted = torch.zeros_like(dynamics.correction), anchor + dynamics.offset
            departure = torch.zeros_like(predicted)
        steps = self._corrected(mean, predicted, cov, transition, dynamics.process_root, y, mask)
        return steps._replace(departure=departure)

    def _corrected(
        self,
        previous: Tensor,
        predicted: Tensor,
        cov: Tensor,
        transition: Tensor,
        process_root: Tensor,
        y: Tensor,
        mask: Tensor | None,
    ) -> NeuralMoments:
        process_cov = gram(process_root)
        innovation = y - times(self.observation, predicted)
        step = correct(cov, transition, process_cov, self.observation, self.observation_cov, innovation, mask)
        means = Means(predicted + step.update, previous, predicted)
        moments = Linearised(means, cov, transition, process_cov, step.gains.prior_cov, step.gains.error_cov)
        return NeuralMoments(
            moments, process_root, step.gains.update_root, step.white, step.log_likelihood(), 0 * predicted
        )

    def _first(self, y: Tensor, mask: Tensor | None) -> NeuralMoments:
        """The first state is about as spread as the data, or for drifting data, near the first reading."""
        reader = self.reader
        zeros = self.transition.new_zeros(len(y), *self.transition.shape)
        spread = reader.spread.mean().expand(len(y))
        if reader.drifting:
            whole = y.new_tensor(True, dtype=torch.bool) if mask is None else mask.all(-1)
            spread = torch.where(whole, reader.stride.mean(), spread)
        predicted = self._anchor(y if mask is None else torch.where(mask, y, reader.centre))
        root = identity_like(zeros) * spread[:, None, None]
        return self._corrected(predicted, predicted, zeros, zeros, root, y, mask)

    def _filter(self, y: Tensor, mask: Tensor | None, state: NeuralState) -> tuple[NeuralMoments, Reading, NeuralState]:
        """Every step's moments, the reading before each, and the state after the last."""
        reading = self.reader(y, mask, state.reading)
        before = map_tensors(lambda part: part[:, :-1], reading)
        dynamics = self._in_units(self.decoder(before.summary))
        anchors = self._anchor(before.last)
        first = int(state.step == 0)
        # Without a transition no step needs the last, so all go at once.
        pieces = (
            [slice(step, step + 1) for step in range(first, y.shape[1])] if self.recursive else [slice(first, None)]
        )
        rows = []
        if first:
            rows.append(
                map_tensors(lambda part: part[:, None], self._first(y[:, 0], None if mask is None else mask[:, 0]))
            )
        for here in pieces:
            mean = rows[-1].moments.means.filtered if rows else state.mean[:, None]
            cov = rows[-1].moments.error_cov if rows else state.cov[:, None]
            now = Dynamics(*(part[:, here] for part in dynamics))
            read = None if mask is None else mask[:, here]
            rows.append(
                self._update(
                    now, anchors[:, here], mean.expand_as(now.offset), cov.expand_as(now.correction), y[:, here], read
                )
            )
        steps = combine(lambda parts: torch.cat(parts, 1), rows)
        state = state._replace(
            step=state.step + y.shape[1],
            reading=map_tensors(lambda part: part[:, -1], reading),
            mean=steps.moments.means.filtered[:, -1],
            cov=steps.moments.error_cov[:, -1],
        )
        return steps, before, state
