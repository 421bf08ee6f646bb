"""What is known of independent scalar states at each step, forwards and backwards."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters import elementwise
from pkf_torch.filters.diagonal.span import Fractional, Linear, Span, in_double, spans
from pkf_torch.statespace.diagonal import Values
from pkf_torch.statespace.schedule import join


def power(values: Tensor) -> Tensor:
    return (values * values.conj()).real


class StepVariances(NamedTuple):
    """One step's variances, which do not depend on the data, and its Kalman gain."""

    prior: Tensor
    innovation: Tensor
    update: Tensor
    error: Tensor
    gain: Tensor


def variance_step(error_var: Tensor, a: Tensor, c: Tensor, process_var: Tensor, noise_var: Tensor) -> StepVariances:
    """`c` is zero where nothing is observed."""
    prior = elementwise.predict_variance(error_var, a.abs(), process_var)
    sensed = power(c) * prior
    innovation = sensed + noise_var
    divisor = torch.where(innovation > 0, innovation, 1)
    share = sensed / divisor
    error = torch.where(share > 0, prior * noise_var / divisor, prior)
    return StepVariances(prior, innovation, share * prior, error, prior * c.conj() / divisor)


class Dynamics(NamedTuple):
    """The model over a span, with a time axis. `c` is zero where nothing is observed."""

    a: Tensor
    c: Tensor
    process_var: Tensor
    noise_var: Tensor

    def error_maps(self) -> Fractional:
        """`variance_step`, as a function of the error variance before it."""
        decay, sensed = power(self.a), power(self.c)
        noise_var = torch.where(sensed > 0, self.noise_var, 1)
        innovation = torch.addcmul(noise_var, sensed, self.process_var)
        # An exact sensor leaves no error, whatever the divisor.
        innovation = torch.where(innovation > 0, innovation, 1)
        kept = noise_var / innovation
        return Fractional(kept * decay, kept * self.process_var, sensed * decay / innovation, torch.ones_like(kept))


def first_process_var(values: Values, is_first: bool, starting: Tensor | None) -> Tensor:
    """That of a span's first step. A state that begins there has the initial variance in its place."""
    variance = values.initial_var if is_first else values.process_var
    return variance if starting is None else torch.where(starting, values.initial_var, variance)


def dynamics_of(
    span: Span, values: Values, is_first: bool, starting: Tensor | None, mask: Tensor | None, noise_vars: Tensor | None
) -> Dynamics:
    """`is_first` says that the span begins the stream, and `starting` marks any items that begin again."""
    a, c, process_var, noise_var = (part.unsqueeze(span.axis) for part in values[:4])
    if is_first or starting is not None:
        first = first_process_var(values, is_first, starting)
        shape = list(process_var.shape)
        shape[span.axis] = span.steps - 1
        process_var = join([first.unsqueeze(span.axis), process_var.expand(shape)], span.axis)
    c = c if mask is None else c * mask.to(c.device)
    return Dynamics(a, c, process_var, noise_var if noise_vars is None else noise_vars.to(process_var))


def variance_steps(span: Span, error_var: Tensor, dynamics: Dynamics) -> StepVariances:
    return variance_step(span.before_each(error_var, dynamics.error_maps), *dynamics)


class StepMeans(NamedTuple):
    """Each step's means about the model's own, before and after its observation, and what takes one to the other."""

    predicted: Tensor
    innovation: Tensor
    update: Tensor
    mean: Tensor


def mean_steps(span: Span, mean: Tensor, a: Tensor, c: Tensor, gain: Tensor, readings: Tensor) -> StepMeans:
    """`readings` are less what the model's mean and offset give."""

    def maps() -> Linear:
        exact = in_double(gain)
        return Linear(a * (1 - exact * c), exact * readings)

    predicted = a * span.before_each(mean, maps)
    innovation = readings - c * predicted
    update = gain * innovation
    return StepMeans(predicted, innovation, update, predicted + update)


class Belief(NamedTuple):
    """Means, about the model's own, and variances, after and before each step's observation. Time comes first."""

    mean: Tensor
    var: Tensor
    predicted_mean: Tensor
    predicted_var: Tensor
    log_likelihood: Tensor


class Smoothed(NamedTuple):
    """Given all the steps. `lag_cov` is each later state's covariance with the one before. Time comes first."""

    mean: Tensor
    var: Tensor
    lag_cov: Tensor


def filter_steps(values: Values, y: Tensor, mask: Tensor | None, noise_vars: Tensor | None, time: int) -> Belief:
    """`time` is that axis of y, of the mask of what was seen, and of the noise's variance if that is given."""
    c = values.observation.unsqueeze(time)
    readings = y - c * values.mean.unsqueeze(time) - values.observation_offset.unsqueeze(time)
    mean = torch.zeros_like(y.select(time, 0))
    error_var = torch.zeros_like(values.process_var)

    def time_first(part: Tensor) -> Tensor:
        return part[(None,) * (y.ndim - part.ndim)].movedim(time, 0)

    rows: list[list[Tensor]] = []
    for span, (reading, *evidence) in spans(time, y.shape[time], (readings, mask, noise_vars), mean):
        dynamics = dynamics_of(span, values, not rows, None, *evidence)
        variances = variance_steps(span, error_var, dynamics)
        means = mean_steps(span, mean, dynamics.a, c, variances.gain, reading)
        mean, error_var = span.last(means.mean), span.last(variances.error)
        rows.append(
            [means.mean, variances.error, means.predicted, variances.prior, means.innovation, variances.innovation]
        )
    *moments, innovation, variance = (time_first(join(column, time)) for column in zip(*rows, strict=True))
    mask = None if mask is None else time_first(mask)
    counted = variance > 0 if mask is None else mask & (variance > 0)
    variance = torch.where(counted, variance, 1)
    # A circular complex value is two real ones, each of half its variance.
    parts = 2 if y.is_complex() else 1
    density = -parts / 2 * (power(innovation) / variance + (2 * math.pi * variance / parts).log())
    return Belief._make([*moments, torch.where(counted, density, 0)])


def smooth_steps(belief: Belief, a: Tensor) -> Smoothed:
    later_var = belief.predicted_var[1:]
    gains = belief.var[:-1] * a.conj() / torch.where(later_var > 0, later_var, 1)
    means = _traced_back(belief.mean, belief.predicted_mean[1:], gains)
    variances = _traced_back(belief.var, later_var, power(gains))
    return Smoothed(means, variances.clamp_min(0), variances[1:] * gains.conj())


def _traced_back(filtered: Tensor, predicted: Tensor, gains: Tensor) -> Tensor:
    """x = filtered + gain (the later x − its prediction), from the last step back."""
    path = [filtered[-1:]]
    backwards = [part.flip(0) for part in (filtered[:-1], predicted, gains)]
    for span, (own, expected, gain) in spans(-filtered.ndim, len(gains), backwards, filtered[0]):
        later = span.before_each(path[-1][-1], partial(_step_back, own, expected, gain))
        path.append(own + gain * (later - expected))
    return torch.cat(path).flip(0)


def _step_back(filtered: Tensor, predicted: Tensor, gain: Tensor) -> Linear:
    return Linear(gain, filtered - gain * predicted)
