"""Redraw the results of "Partially Linear Estimation", and measure the fusion of blurred and noisy pictures."""

import itertools
import time

import numpy as np
import torch
from figures import figure_parser, markdown, panels, save
from scipy import linalg
from skimage import color, data

import pkf_torch as pkf
from pkf_torch import estimators
from pkf_torch.estimators import PartiallyLinearEstimator, SparsePrior
from pkf_torch.estimators.wiener import frequency_response, mirrored
from pkf_torch.metrics import psnr
from pkf_torch.video import Blur

PICTURES = ("astronaut", "brick", "camera", "grass", "gravel", "immunohistochemistry", "moon")


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def toy(out):
    """x = ±1, seen twice: the partially linear estimate against every blend of the two separate ones."""
    (figure, three), x, shares = panels(3, 3.2), normal(400_000, 1).sign(), torch.linspace(0, 1, 41)
    for axes, (y_var, z_var) in zip(three, ((0.5, 2), (1, 1), (2, 0.5)), strict=True):
        y, z = (x + variance**0.5 * normal(*x.shape) for variance in (y_var, z_var))
        estimator = PartiallyLinearEstimator.fit(lambda z, z_var=z_var: torch.tanh(z / z_var), [[1.0]], y_var, x, z)
        blends = [
            (torch.lerp(estimator.denoiser(z), y / (1 + y_var), float(share)) - x).square().mean() for share in shares
        ]
        ours = (estimator(y, z) - x).square().mean()
        axes.plot(shares, blends, label="blend")
        axes.axhline(ours, color="C3", label="partially linear")
        axes.set(
            title=f"noise variances {y_var} and {z_var}", xlabel="share of the linear estimate", ylabel="squared error"
        )
        print(f"toy, variances {y_var} and {z_var}: {1 - ours / min(blends):.0%} below the best blend")
    save(figure, out, "toy")


def sparse(out):
    (figure, three), size, ratios = panels(3, 3.2), 256, range(0, 61, 5)
    dictionary = torch.tensor(linalg.hadamard(size) / 16)
    taps = np.exp(-np.minimum(np.arange(size), size - np.arange(size)) / 8.5)
    blur = torch.tensor(linalg.circulant(0.99 * taps / np.linalg.norm(taps)))
    for axes, share in zip(three, (1 / 3, 1 / 2, 2 / 3), strict=True):
        x, rows = (normal(500, size) * (torch.rand(500, size) < share)) @ dictionary.T, []
        for ratio in ratios:
            variance = share / 10 ** (ratio / 10)
            y, z = x @ blur.T + variance**0.5 * normal(*x.shape), x + variance**0.5 / 0.01 * normal(*x.shape)
            both = PartiallyLinearEstimator.sparse(
                SparsePrior(share, 1.0), dictionary, variance / 0.01**2, blur, variance
            )
            linear = PartiallyLinearEstimator(torch.zeros_like, blur, variance, share)
            rows.append(
                [(estimate - x).square().mean() / share for estimate in (both.denoiser(z), linear(y, z), both(y, z))]
            )
        axes.plot(ratios, 10 * np.log10(rows), label=["from z alone", "linear, from y alone", "partially linear"])
        axes.set(title=f"{share:.0%} not zero", xlabel="input SNR, dB", ylabel="error, dB")
    save(figure, out, "sparse")


def track(level, outliers, runs=200, steps=500):
    """The squared errors of position, velocity and acceleration, for each tracker."""
    transition, drive, sensors = [[2.0, -1, 0], [1, 0, 0], [0, 1, 0]], [[1.0], [0], [0]], [[1.0, 0, 0], [1, -2, 1]]
    prior, unit = SparsePrior(0.05, 100.0, 1.0), torch.tensor([1.0, 0, 0]).double().diag()
    pushes = normal(runs, steps) * torch.where(torch.rand(runs, steps) < 0.05, 10, 1)
    truth = torch.stack([pushes.cumsum(1).cumsum(1), pushes.cumsum(1), pushes], -1)
    # Outliers keep the variance at 25: one reading in 50 has 98% of it.
    spread = torch.where(torch.rand(runs, steps) < 0.02, 35, 0.714) if outliers else 5
    y = torch.stack([truth[..., 0] + spread * normal(runs, steps), pushes + level * normal(runs, steps)], -1)

    def model(cov):
        return pkf.LinearGaussianModel(transition, sensors, cov, [25, level**2], cov)

    trackers = {
        "Kalman": pkf.KalmanFilter(model(prior.variance * unit)),
        "IMM": estimators.InteractingMultipleModel(model(torch.stack([100 * unit, unit])), [[0.05, 0.95]] * 2),
        "partially linear": estimators.PartiallyLinearTracker(
            transition, drive, sensors[:1], 25.0, prior=prior, noise_var=level**2
        ),
    }
    differences = torch.tensor([[1.0, 0, 0], [1, -1, 0], [1, -2, 1]]).double()
    return {name: (tracker(y) @ differences.T - truth).square().mean((0, 1)) for name, tracker in trackers.items()}


def tracking(out):
    levels, rows = (1, 2, 3, 5, 7, 10, 15), {}
    for outliers, title in enumerate(("Gaussian", "outliers")):
        figure, three = panels(3, 3.2)
        results = []
        for level in levels:
            torch.manual_seed(1)
            results.append(track(level, outliers))
        for (index, what), name in itertools.product(enumerate(("position", "velocity", "acceleration")), results[0]):
            three[index].plot(levels, [result[name][index] for result in results], ".-", label=name)
            three[index].set(title=f"{title}: {what}", xlabel="noise of the acceleration", ylabel="squared error")
        rows |= {f"{name}, {title}": [f"{result[name][0]:.2f}" for result in results] for name in results[0]}
        save(figure, out, f"tracking_{title.lower()}")
    print(markdown(["Position error, by acceleration noise", *map(str, levels)], rows))


def fusion():
    blur, sigma, rows = Blur(3.2), 45 / 255, {}
    for name in PICTURES:
        array = getattr(data, name)()
        clean = torch.tensor(color.rgb2gray(array) if array.ndim == 3 else array / 255).float()[None, None]
        blurred, noisy, kernel = (
            (blur(clean) * 255).round() / 255,
            clean + sigma * torch.randn_like(clean),
            blur.kernel(clean),
        )
        # The paper deblurs under a white prior. A photograph's 1 / f² spectrum, tuned on the truth, does far better.
        whole, rounding = mirrored(blurred), 1 / 12 / 255**2
        response = frequency_response(kernel, whole.shape[-2:])
        white = estimators.wiener_filter(
            whole, signal_power=clean.square().mean(), noise_power=rounding, response=response, dims=2
        )
        tuned = (
            estimators.deconvolve(blurred, kernel, sigma=rounding**0.5, gradient_var=var)
            for var in np.logspace(-5, -1, 13)
        )
        deblurred = psnr(white[..., :512, :512], clean), max(psnr(picture, clean) for picture in tuned)
        times = []
        for _ in range(3):
            started = time.perf_counter()
            fused = estimators.fuse(blurred, noisy, kernel, sigma=sigma)
            times.append(time.perf_counter() - started)
        rows[name] = [psnr(estimators.wavelet_denoise(noisy, sigma), clean), *deblurred, psnr(fused, clean), min(times)]
    rows["mean"] = np.mean(list(rows.values()), 0)
    print(
        markdown(
            ["PSNR", "denoised", "deblurred as in the paper", "deblurred, tuned", "fused", "seconds"],
            {name: [f"{value:.2f}" for value in row] for name, row in rows.items()},
        )
    )


if __name__ == "__main__":
    out = figure_parser(__doc__).parse_args().out
    torch.manual_seed(0)
    toy(out)
    sparse(out)
    tracking(out)
    fusion()
