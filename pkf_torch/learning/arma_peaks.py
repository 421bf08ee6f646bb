"""Finding the peaks of an ARMA likelihood, which has many.

The model's own likelihood is too slow to climb from dozens of starts. The one here is the same for a series with no
gaps and no sensor noise, and takes a few calls of `lfilter`. Its parameters are partial autocorrelations, so that every
point is stable and invertible.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_STARTS = 48
# Beyond this many coefficients, each climb takes so long that there are fewer starts.
_MOST_SEARCHED = 6
# A partial autocorrelation stays within tanh of this.
_EDGE = 9.0
_SAME_PEAK = 1e-2
# The log-likelihood for each value where rounding leaves none to work out.
_WORST = -50.0


class Peak(NamedTuple):
    """A process, with the polynomials that `ArmaFilter` takes."""

    log_likelihood: float
    numerator: np.ndarray
    denominator: np.ndarray
    input_var: float
    mean: float


def peaks(series: np.ndarray, orders: tuple[int, int], *, has_mean: bool) -> list[Peak]:
    """Local maxima of the likelihood of series of shape (count, time), the highest first."""
    from scipy.optimize import minimize

    centre = series.mean() if has_mean else 0.0
    scale = np.sqrt(np.square(series - centre).mean())
    if not scale > 0:
        return []
    unit = (series - centre) / scale

    def process(point: np.ndarray) -> Peak:
        poles, zeros = np.split(point, orders[:1])
        # A maximum often has a zero on the unit circle, which a sine reaches.
        return _profile(unit, _polynomial(np.sin(zeros)), _polynomial(np.tanh(poles.clip(-_EDGE, _EDGE))), has_mean)

    def climbed(start: np.ndarray) -> Peak:
        if not len(start):
            return process(start)
        found = minimize(lambda point: -process(point).log_likelihood / unit.size, start, method="L-BFGS-B", tol=1e-10)
        return process(found.x)

    with np.errstate(all="ignore"):
        found = sorted(map(climbed, _starts(*orders)), key=lambda peak: -peak.log_likelihood)
    heights = [math.inf, *(peak.log_likelihood for peak in found)]
    return [
        peak._replace(
            log_likelihood=peak.log_likelihood - series.size * math.log(scale),
            input_var=peak.input_var * scale**2,
            mean=centre + peak.mean * scale,
        )
        for peak, higher in zip(found, heights, strict=False)
        if higher - peak.log_likelihood > _SAME_PEAK and peak.input_var > 0
    ]


def _starts(poles: int, zeros: int) -> Iterator[np.ndarray]:
    """White noise, and then points that are spread evenly over all processes."""
    from scipy.stats import qmc

    size = poles + zeros
    yield np.zeros(size)
    if zeros:
        count = _STARTS * min(size, _MOST_SEARCHED) ** 4 // (_MOST_SEARCHED * size**3)
        for angles in math.pi * (qmc.Halton(size, seed=0).random(count) - 0.5):
            yield np.concatenate([np.arctanh(0.99 * np.sin(angles[:poles])), angles[poles:]])


def _polynomial(reflections: np.ndarray) -> np.ndarray:
    """Levinson's step-up recursion."""
    polynomial = [1.0]
    for reflection in reflections.tolist():
        longer = [*polynomial, 0.0]
        polynomial = [own + reflection * mirrored for own, mirrored in zip(longer, reversed(longer), strict=True)]
    return np.array(polynomial)


def _profile(series: np.ndarray, numerator: np.ndarray, denominator: np.ndarray, has_mean: bool) -> Peak:
    """The process with these polynomials, and the variance and mean that suit them best.

    The white input is the inverse filter's output, plus H z for its unknown first state z ~ N(0, σ² Σ). Integrating z
    out weighs the output by (I + H Σ H')⁻¹, and leaves the determinant of I + Σ H' H.
    """
    from scipy.signal import lfilter

    count, steps = series.shape
    size = max(len(numerator), len(denominator), 2) - 1
    inverse = np.zeros((2, size + 1))
    inverse[0, : len(denominator)], inverse[1, : len(numerator)] = denominator, numerator
    inputs = np.zeros((count + 1 + size, steps))
    inputs[:count], inputs[count] = series, 1
    first_states = np.eye(len(inputs), size, -count - 1)
    outputs, _ = lfilter(*inverse, inputs, zi=first_states)
    products = outputs @ outputs.T
    transition = np.eye(size, k=1)
    transition[:, 0] = -inverse[0, 1:]
    loadings = inverse[1, 1:] - inverse[0, 1:]
    failed = Peak(_WORST * series.size, numerator, denominator, 0.0, 0.0)
    try:
        squared = (transition[:, None, :, None] * transition[None, :, None, :]).reshape(size**2, -1)
        start_cov = np.linalg.solve(np.eye(size**2) - squared, np.outer(loadings, loadings).ravel()).reshape(size, -1)
        system = np.eye(size) + start_cov @ products[-size:, -size:]
        cross = products[-size:, :-size]
        weighted = products[:-size, :-size] - cross.T @ np.linalg.solve(system, start_cov @ cross)
    except np.linalg.LinAlgError:
        return failed
    level = weighted[-1, :-1].mean()
    mean = level / weighted[-1, -1] if has_mean else 0.0
    input_var = (weighted.diagonal()[:-1].mean() - mean * level) / steps
    volume = np.linalg.det(system)
    if not (input_var > 0 and volume > 0.5):
        return failed
    log_likelihood = -count / 2 * (steps * (math.log(2 * math.pi * input_var) + 1) + math.log(volume))
    return Peak(log_likelihood, numerator, denominator, input_var, mean)
