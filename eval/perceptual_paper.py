"""Redraw the results of "Perceptual Kalman Filters". Lines are exact expectations, and dots are simulations."""

import time

import numpy as np
import torch
from figures import figure_parser, markdown, panels, save
from scipy import linalg

import pkf_torch as pkf
from pkf_torch.metrics import windowed_wasserstein
from pkf_torch.statespace import examples

RUNS = 1024
GENERATOR = torch.Generator().manual_seed(0)
COLOURS = {
    "Kalman": "C0",
    "tic": "C1",
    "PKF, total": "C2",
    "PKF, terminal": "C8",
    "recursive, total": "C3",
    "recursive, terminal": "C4",
}


def filters(model, steps, costs=("total", "terminal"), **options):
    made = {"Kalman": pkf.KalmanFilter(model, **options), "tic": pkf.TicFilter(model, **options)}
    for name, kind in {"PKF": pkf.PerceptualKalmanFilter, "recursive": pkf.RecursivePerceptualFilter}.items():
        made |= {f"{name}, {cost}": kind(model, horizon=steps, cost=cost, **options) for cost in costs}
    return made


def simulate(model, steps, named, runs=RUNS):
    x, y = model.sample(steps, (runs,), generator=GENERATOR)
    outputs = {name: filter(y, generator=GENERATOR) for name, filter in named.items()}
    return x, outputs, {name: (output - x).square().sum(-1).mean(0) for name, output in outputs.items()}


def draw(axes, name, places, expected, measured, every=1):
    axes.plot(places, expected, color=COLOURS[name], label=name)
    axes.plot(places[::every], measured[::every], ".", color=COLOURS[name])


def example():
    """Example 3.1: a constant that is seen only at the second step."""
    model, observed = pkf.LinearGaussianModel([[1.0]], [[1.0]], 0.0, 0.0, 1.0), [False, True]
    named = filters(model, 2, ["terminal"], observed=observed)
    named["full history"] = pkf.FullHistoryFilter(model, horizon=2, cost="terminal", observed=observed)
    measured = simulate(model, 2, named, 100_000)[2]
    rows = {name: [f"{filter.expected_mse(2)[1]:.2f}", f"{measured[name][1]:.2f}"] for name, filter in named.items()}
    print(markdown(["Example 3.1", "expected", "measured"], rows))


def system(title, model, steps, out):
    """Distances are to an independent draw of the truth. The truth's own distance is what sampling alone gives."""
    figure, (errors, *perceptions) = panels(3, 3.6)
    (x, y), other = ([part.float() for part in model.sample(steps, (8 * RUNS,), generator=GENERATOR)] for _ in range(2))

    def draw_distances(name, output):
        for axes, window in zip(perceptions, (1, 16), strict=True):
            ends = range(window, steps + 1, steps // 64)
            pairs = ([part[:, end - window : end] for part in (output, other[0])] for end in ends)
            distances = [windowed_wasserstein(*pair, window=window)[0] for pair in pairs]
            axes.plot(ends, distances, color=COLOURS.get(name, "k"), label=name, linewidth=1)
            axes.set(title=f"Wasserstein distance, {window} step{'s' * (window > 1)}", xlabel="step")

    rows = {}
    for name, filter in filters(model, steps).items():
        started = time.perf_counter()
        filter.initial_state()
        seconds, output = time.perf_counter() - started, filter(y, generator=GENERATOR)
        expected, measured = filter.expected_mse(steps), (output - x).square().sum(-1).mean(0)
        draw(errors, name, range(steps), expected, measured, steps // 16)
        draw_distances(name, output)
        rows[name] = [
            f"{expected.sum():.5g} ({measured.sum():.5g})",
            f"{expected[-1]:.5g} ({measured[-1]:.5g})",
            f"{seconds:.1f}",
        ]
    draw_distances("truth", x)
    errors.set(title=f"{title.capitalize()}: squared error", xlabel="step")
    save(figure, out, title)
    print(markdown([title.capitalize(), "total", "terminal", "planning, s"], rows))


def sweeps(out):
    """Figure 4: the terminal error over the state's variance, as correlation grows and as observations stop sooner."""
    figure, both = panels(2)
    cases = {
        "damping ρ": {
            rho: (examples.oscillator(damping=rho), None) for rho in (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 1.0)
        },
        "last step observed τ": {
            tau: (examples.oscillator(), torch.arange(256) <= tau) for tau in (8, 32, 64, 96, 128, 192, 255)
        },
    }
    for axes, (label, sweep) in zip(both, cases.items(), strict=True):
        curves = {}
        for model, observed in sweep.values():
            named = filters(model, 256, ["terminal"], observed=observed)
            variance = pkf.KalmanFilter(model, observed=[False] * 256).expected_mse(256)[-1]
            for name, errors in simulate(model, 256, named, 4 * RUNS)[2].items():
                curves.setdefault(name, []).append(
                    [named[name].expected_mse(256)[-1] / variance, errors[-1] / variance]
                )
        for name, points in curves.items():
            draw(axes, name, list(sweep), *torch.tensor(points).T)
        axes.set(xlabel=label, ylabel="terminal error / variance")
    save(figure, out, "sweeps")


def steady_errors(model):
    """The Kalman filter's and the PKF's error in the steady state (appendix G), from SciPy's solvers."""
    a, c, q, r = (
        part.numpy() for part in (model.transition, model.observation, model.process_cov, model.observation_cov)
    )
    prior = linalg.solve_discrete_are(a.T, c.T, q, r)
    update_root = prior @ c.T @ np.linalg.inv(np.linalg.cholesky(c @ prior @ c.T + r)).T
    update, cost = update_root @ update_root.T, linalg.solve_discrete_lyapunov(a.T, np.eye(len(a)))
    kalman, earned = np.trace(prior - update), linalg.svdvals(np.linalg.cholesky(q).T @ cost @ update_root).sum()
    return kalman, kalman + np.trace(cost @ (q + update)) - 2 * earned


def stationary(out, steps=8192):
    model = examples.coupled_pendulums()
    recursive = pkf.RecursivePerceptualFilter(model)
    named = {
        "Kalman": pkf.KalmanFilter(model),
        "PKF, total": pkf.PerceptualKalmanFilter(model),
        "recursive, total": recursive,
    }
    limits = dict(zip(named, (*steady_errors(model), float(recursive.certificate().cost)), strict=True))
    figure, (axes,), rows = *panels(1, 6), {}
    for name, measured in simulate(model, steps, named, RUNS // 2)[2].items():
        draw(axes, name, range(steps), named[name].expected_mse(steps), measured, steps // 32)
        axes.axhline(limits[name], color=COLOURS[name], linestyle="--", linewidth=1)
        rows[name.removesuffix(", total")] = [f"{limits[name]:.4f}", f"{measured[steps // 2 :].mean():.4f}"]
    axes.axhline(2 * limits["Kalman"], color="k", linestyle=":", label="twice Kalman")
    axes.set(
        title="Pendulums: endless filters, and their steady states (dashed)", xlabel="step", ylabel="squared error"
    )
    save(figure, out, "stationary")
    print(markdown(["Endless pendulums", "steady state", "measured, second half"], rows))


def trade_off(out, steps=256):
    model, levels = examples.oscillator(), torch.linspace(0, 1, 9)
    x, y = model.sample(steps, (16 * RUNS,), generator=GENERATOR)
    figure, (errors, distances) = panels(2)
    for name, filter in list(filters(model, steps, ["total"]).items())[1:]:
        points = []
        for filter.realism in levels.tolist():  # noqa: B020
            output = filter(y, generator=GENERATOR)
            distance = windowed_wasserstein(output[:, -16:], x[:, -16:], window=16)[0]
            points.append([filter.expected_mse(steps).mean(), (output - x).square().sum(-1).mean(), distance])
        expected, measured, distance = torch.tensor(points).T
        draw(errors, name, levels, expected, measured)
        distances.plot(distance, measured, ".:", color=COLOURS[name])
    errors.set(xlabel="realism", ylabel="mean squared error")
    distances.set(xlabel="Wasserstein distance, last 16 steps", ylabel="mean squared error")
    save(figure, out, "realism")


def full_history(steps=48):
    model = examples.oscillator()
    kinds = {
        "PKF": pkf.PerceptualKalmanFilter,
        "recursive": pkf.RecursivePerceptualFilter,
        "full history": pkf.FullHistoryFilter,
    }
    rows = {
        name: [
            f"{kind(model, horizon=steps).expected_mse(steps).sum():.1f}",
            f"{kind(model, horizon=steps, cost='terminal').expected_mse(steps)[-1]:.2f}",
        ]
        for name, kind in kinds.items()
    }
    print(markdown([f"Oscillator, {steps} steps", "total", "terminal"], rows))


if __name__ == "__main__":
    out = figure_parser(__doc__).parse_args().out
    example()
    system("oscillator", examples.oscillator(), 256, out)
    full_history()
    sweeps(out)
    system("pendulums", examples.coupled_pendulums(), 1024, out)
    stationary(out)
    trade_off(out)
