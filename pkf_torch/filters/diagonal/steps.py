"""What is known of independent scalar states at each step, forwards and backwards."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.filters import elementwise
from pkf_torch.runtime.records import combine
from pkf_torch.statespace.diagonal import Values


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
    share = elementwise.kalman_gain(sensed, noise_var)
    innovation = sensed + noise_var
    divisor = torch.where(innovation > 0, innovation, 1)
    error = torch.where(share > 0, prior * noise_var / divisor, prior)
    return StepVariances(prior, innovation, share * prior, error, prior * c.conj() / divisor)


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


def filter_steps(values: Values, y: Tensor, mask: Tensor | None, noise_vars: Tensor | None) -> Belief:
    """Time is the first axis of y, of the mask of what was seen, and of the noise's variance if that is given."""
    a, c = values.transition, values.observation
    mean = torch.zeros_like(y[0])
    error_var = torch.zeros_like(values.process_var)
    rows = []
    for step, reading in enumerate(y - c * values.mean - values.observation_offset):
        sensor = c if mask is None else c * mask[step]
        noise_var = values.observation_var if noise_vars is None else noise_vars[step]
        step_vars = variance_step(error_var, a, sensor, values.process_var if step else values.initial_var, noise_var)
        predicted = a * mean
        innovation = reading - c * predicted
        mean = predicted + step_vars.gain * innovation
        error_var = step_vars.error
        rows.append((mean, error_var, predicted, step_vars.prior, innovation, step_vars.innovation))
    *moments, innovation, variance = combine(lambda parts: _stacked(parts, y.ndim), rows)
    counted = variance > 0 if mask is None else mask & (variance > 0)
    variance = torch.where(counted, variance, 1)
    # A circular complex value is two real ones, each of half its variance.
    parts = 2 if y.is_complex() else 1
    density = -parts / 2 * (power(innovation) / variance + (2 * math.pi * variance / parts).log())
    return Belief._make([*moments, torch.where(counted, density, 0)])


def smooth_steps(belief: Belief, a: Tensor) -> Smoothed:
    later_var = belief.predicted_var[1:]
    gains = belief.var[:-1] * a.conj() / torch.where(later_var > 0, later_var, 1)
    mean, var = belief.mean[-1], belief.var[-1]
    rows = [(mean, var)]
    for step in reversed(range(len(gains))):
        mean = belief.mean[step] + gains[step] * (mean - belief.predicted_mean[step + 1])
        var = belief.var[step] + power(gains[step]) * (var - later_var[step])
        rows.append((mean, var))
    means, variances = combine(torch.stack, rows[::-1])
    return Smoothed(means, variances.clamp_min(0), variances[1:] * gains.conj())


def _stacked(parts: list[Tensor], ndim: int) -> Tensor:
    stacked = torch.stack(torch.broadcast_tensors(*parts))
    return stacked[(slice(None),) + (None,) * (ndim - stacked.ndim)]
