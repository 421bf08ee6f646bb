"""Fit ARMA models with up to three AR and MA terms to statsmodels' real series, beside statsmodels' own fits."""

import argparse
import itertools
import time
import warnings

import numpy as np
import statsmodels.api as sm
from figures import markdown

import pkf_torch as pkf
from pkf_torch import estimators, learning

# In log-likelihood.
SAME = 0.01


def real_series():
    macro = sm.datasets.macrodata.load().data
    return {
        "elnino": sm.datasets.elnino.load().data.iloc[:, 1:].to_numpy().ravel(),
        "sunspots": sm.datasets.sunspots.load().data["SUNACTIVITY"],
        "nile": sm.datasets.nile.load().data["volume"],
        "inflation": macro["infl"],
        "unemployment": macro["unemp"],
        "growth": 100 * np.diff(np.log(macro["realgdp"])),
        "gdp": macro["realgdp"],
        "co2": np.diff(sm.datasets.co2.load().data["co2"])[:400],  # with gaps
    }


def compare(y, poles, zeros):
    """Our log-likelihood less the peer's, whether we warned, and our time."""
    guess = estimators.ArmaFilter([1] + [0.1] * zeros, [1] + [-0.1] * poles).state_space(mean=0.0)
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = learning.fit_likelihood(guess, y[:, None])
    taken = time.process_time() - started
    with warnings.catch_warnings(action="ignore"):
        peer = sm.tsa.ARIMA(y, order=(poles, 0, zeros)).fit()
        ours = float(pkf.KalmanFilter(model).log_likelihood(y[:, None]))
    return ours - peer.llf, any(issubclass(each.category, UserWarning) for each in caught), taken


if __name__ == "__main__":
    series = real_series()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", nargs="+", choices=series, default=list(series))
    rows = {}
    for name in parser.parse_args().series:
        y, results = np.asarray(series[name], float), []
        for orders in list(itertools.product(range(4), repeat=2))[1:]:
            results.append(compare(y, *orders))
            print(name, orders, "{:+.3f}, warned: {}, {:.1f} s".format(*results[-1]), flush=True)
        gains, warned, seconds = np.array(results).T
        counts = [(gains > SAME).sum(), (abs(gains) <= SAME).sum(), (gains < -SAME).sum(), warned.sum()]
        rows[name] = [*(f"{count:.0f}" for count in counts), f"{gains.max():.1f}", f"{seconds.max():.0f}"]
    print(markdown(["Series", "Higher", "Equal", "Lower", "Warned", "Largest gain", "Longest fit, s"], rows))
