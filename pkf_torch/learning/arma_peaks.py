"""Finding the peaks of an ARMA likelihood, which has many.

The model's own likelihood is too slow to climb from dozens of starts. The one here is the same for a series with no
sensor noise, and takes one call of `lfilter`. Its parameters are partial autocorrelations, so that every
point is stable and invertible.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_STARTS = 48
_CYCLES = 6
# Those of a cycle's poles and of its zeros.
_RADII = (0.99, 0.9)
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
    """Local maxima of the likelihood of series of shape (count, time), the highest first. One alone may have NaN."""
    from scipy.optimize import minimize

    centre = np.nanmean(series) if has_mean else 0.0
    scale = np.sqrt(np.nanmean(np.square(series - centre)))
    if not scale > 0:
        return []
    gaps = np.flatnonzero(np.isnan(series))
    unit = np.nan_to_num((series - centre) / scale)

    def process(point: np.ndarray) -> Peak:
        poles, zeros = np.split(point, orders[:1])
        # A maximum often has a zero on the unit circle, which a sine reaches.
        return _profile(
            unit, gaps, _polynomial(np.sin(zeros)), _polynomial(np.tanh(poles.clip(-_EDGE, _EDGE))), has_mean
        )

    def climbed(start: np.ndarray) -> Peak:
        if not len(start):
            return process(start)
        found = minimize(lambda point: -process(point).log_likelihood / unit.size, start, method="L-BFGS-B", tol=1e-10)
        return process(found.x)

    with np.errstate(all="ignore"):
        starts = [*_starts(*orders), *_cycles(unit, orders)]
        found = sorted(map(climbed, starts), key=lambda peak: -peak.log_likelihood)
    heights = [math.inf, *(peak.log_likelihood for peak in found)]
    return [
        peak._replace(
            log_likelihood=peak.log_likelihood - (series.size - len(gaps)) * math.log(scale),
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


def _cycles(series: np.ndarray, orders: tuple[int, int]) -> Iterator[np.ndarray]:
    """Starts with a pair of poles, and a pair of zeros just behind them, at each of the strongest cycles.

    Such a peak of the likelihood is as narrow as the cycle's line in the spectrum, so evenly spread starts miss it.
    """
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import find_peaks, periodogram

    poles, zeros = orders
    if min(orders) < 2:
        return
    frequencies, power = periodogram(series, nfft=4 * series.shape[1])
    power = power.mean(0)
    contrast = power / uniform_filter1d(power, max(len(power) // 8, 1))
    lines, _ = find_peaks(contrast)
    for line in sorted(lines, key=lambda line: -contrast[line])[:_CYCLES]:
        cosine = math.cos(2 * math.pi * frequencies[line])
        # The reflections of 1 − 2 r cos ω z⁻¹ + r² z⁻².
        of_poles, of_zeros = ([-2 * radius * cosine / (1 + radius**2), radius**2] for radius in _RADII)
        yield np.concatenate([np.arctanh(of_poles), np.zeros(poles - 2), np.arcsin(of_zeros), np.zeros(zeros - 2)])


def _polynomial(reflections: np.ndarray) -> np.ndarray:
    """Levinson's step-up recursion."""
    polynomial = [1.0]
    for reflection in reflections.tolist():
        longer = [*polynomial, 0.0]
        polynomial = [own + reflection * mirrored for own, mirrored in zip(longer, reversed(longer), strict=True)]
    return np.array(polynomial)


def _profile(
    series: np.ndarray, gaps: np.ndarray, numerator: np.ndarray, denominator: np.ndarray, has_mean: bool
) -> Peak:
    """The process with these polynomials, and the variance and mean that suit them best.

    The white input is the inverse filter's output, plus H z for its unknown first state z ~ N(0, σ² Σ). Integrating z
    out weighs the output by (I + H Σ H')⁻¹, and leaves the determinant of I + Σ H' H. The value in each gap is
    integrated out in the same way, with no prior.
    """
    from scipy.signal import lfilter

    count, steps = series.shape
    size = max(len(numerator), len(denominator), 2) - 1
    inverse = np.zeros((2, size + 1))
    inverse[0, : len(denominator)], inverse[1, : len(numerator)] = denominator, numerator
    inputs = np.zeros((count + 1 + len(gaps) + size, steps))
    inputs[:count], inputs[count] = series, 1
    inputs[count + 1 + np.arange(len(gaps)), gaps] = 1
    first_states = np.eye(len(inputs), size, size - len(inputs))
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
        log_volume = np.log(np.linalg.det(system))
        if len(gaps):
            cross, among_gaps = np.split(weighted[count + 1 :], [count + 1], 1)
            weighted = weighted[: count + 1, : count + 1] - cross.T @ np.linalg.solve(among_gaps, cross)
            log_volume += np.linalg.slogdet(among_gaps).logabsdet
    except np.linalg.LinAlgError:
        return failed
    level = weighted[-1, :-1].mean()
    mean = level / weighted[-1, -1] if has_mean else 0.0
    seen = steps - len(gaps)
    input_var = (weighted.diagonal()[:-1].mean() - mean * level) / seen
    if not (input_var > 0 and math.isfinite(log_volume)):
        return failed
    log_likelihood = -count / 2 * (seen * (math.log(2 * math.pi * input_var) + 1) + log_volume)
    return Peak(log_likelihood, numerator, denominator, input_var, mean)
