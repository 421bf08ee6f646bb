"""Measure what train/self_supervised.py learned from noisy data, beside baselines that are tuned on the truth."""

import runpy
from pathlib import Path

import numpy as np
import torch
from figures import figure_parser, markdown, panels, save
from safetensors.torch import load_file
from scipy import linalg, optimize

import pkf_torch as pkf
from pkf_torch.estimators import ExtendedKalmanFilter
from pkf_torch.metrics import windowed_wasserstein

tasks = runpy.run_path(str(Path(__file__).parents[1] / "data/sequences.py"))
SETTLED = 16


def error(estimate, truth):
    """The mean squared error per entry, once the filters have settled."""
    return float((estimate - truth)[:, SETTLED:].square().mean())


def tuned(score, start):
    """The positive settings with the lowest score."""
    options = {"xatol": 0.05, "fatol": 1e-4, "initial_simplex": np.log(start) + np.eye(len(start) + 1, len(start))}
    return np.exp(
        optimize.minimize(lambda logs: score(np.exp(logs)), np.log(start), method="Nelder-Mead", options=options).x
    )


def linear(task, learned, out):
    true, rough = tasks["tracking_model"](), tasks["tracking_model"](taylor=True)

    def taylor(variances):
        return pkf.KalmanFilter(
            pkf.LinearGaussianModel(rough.transition, rough.observation, np.resize(variances, 6), 0.25, 1.0)
        )

    def best(count):
        return taylor(tuned(lambda values: error(taylor(values)(task.noisy[:8]), task.clean[:8]), [0.01] * count))

    filters = {
        "optimal Kalman": pkf.KalmanFilter(true),
        "Taylor Kalman, Q = q I tuned": best(1),
        "Taylor Kalman, diagonal Q tuned": best(3),
        **learned,
    }
    rows = {}
    for (name, filter), paper in zip(filters.items(), ("0.135", "0.241", "", "0.161", "0.685"), strict=True):
        estimate = filter(task.test_noisy)
        rows[name] = [
            f"{error(estimate, task.test_clean):.3f}",
            f"{error(estimate[..., ::3], task.test_clean[..., ::3]):.3f}",
            paper,
        ]
    print(markdown(["Linear", "state error", "position error", "in the paper"], rows))


def lorenz(task, learned, out):
    y, x, sizes = task.test_noisy, task.test_clean, tasks["LORENZ_SIZES"]
    y, x = y[:, :512], x[:, :512]
    tuning = task.clean[:, :200] + 0.5 * torch.randn(
        task.clean[:, :200].shape, generator=torch.Generator().manual_seed(1)
    )

    def extended(variance):
        def move(state):
            return tasks["lorenz_expert"](state) @ state

        return ExtendedKalmanFilter(move, torch.eye(3), float(variance[0]), 0.25, 100.0, [0.0, 0.0, 25.0])

    baseline = error(
        extended(tuned(lambda value: error(extended(value).smooth(tuning), task.clean[:, :200]), [0.3])).smooth(y), x
    )
    curves = {
        "recursive smoother": [error(learned[f"recursive {size}"](y), x) for size in sizes],
        "recursive filter, linearised smoothing": [
            error(learned[f"recursive {size}"].filter.smooth(y), x) for size in sizes
        ],
        "recurrent smoother": [error(learned[f"recurrent {size}"](y), x) for size in sizes],
        "extended Kalman smoother, tuned": [baseline] * len(sizes),
        "observations": [error(y, x)] * len(sizes),
    }
    figure, (axes,) = panels(1, 6.5)
    for name, curve in curves.items():
        axes.loglog(sizes, curve, ".-" if len(set(curve)) > 1 else "--", label=name)
    axes.set(xlabel="steps of noisy training data", ylabel="mean squared error", title="Lorenz")
    save(figure, out, "lorenz")
    print(
        markdown(
            ["Lorenz, by training steps", *map(str, sizes)],
            {name: [f"{value:.3f}" for value in curve] for name, curve in curves.items()},
        )
    )

    filter, rows = learned[f"recursive {sizes[-1]}"].filter, {}
    for filter.realism in (0, 1):  # noqa: B020
        output = filter(y, generator=torch.Generator().manual_seed(0))
        runs = [part[:, SETTLED:].unfold(1, 16, 4).flatten(0, 1).mT for part in (output, x)]
        departure = error(tasks["lorenz_flow"](output[:, :-1]), output[:, 1:])
        roughness = [float(part[:, SETTLED:].diff(n=6, dim=1).square().mean()) for part in (output, x)]
        values = error(output, x), departure, roughness[0] / roughness[1], windowed_wasserstein(*runs, window=16)[0]
        rows[f"realism {filter.realism}"] = [f"{value:.3f}" for value in values]
    print(markdown(["Lorenz filter", "error", "departure from the flow", "roughness", "Wasserstein, 16 steps"], rows))


def audio(task, learned, out):
    speech = task.clean.flatten().double().numpy()

    def autoregressive(order, scale):
        lags = np.array([speech[: len(speech) - lag] @ speech[lag:] for lag in range(order + 1)]) / len(speech)
        weights, first = linalg.solve_toeplitz(lags[:-1], lags[1:]), np.eye(1, order)
        process = first[0] * scale * (lags[0] - weights @ lags[1:])
        transition = np.vstack([weights, np.eye(order - 1, order)])
        filter = pkf.KalmanFilter(pkf.LinearGaussianModel(transition, first, process, tasks["AUDIO_NOISE"] ** 2, 1.0))
        return lambda y: filter(y)[..., :1]

    choices = [autoregressive(order, scale) for order in (2, 8, 16, 32) for scale in (0.7, 1, 1.4)]
    best = min(choices, key=lambda filter: error(filter(task.noisy), task.clean))
    filters = {"observations": lambda y: y, "linear Kalman, fitted to clean speech": best, **learned}
    rows = {name: [f"{error(filter(task.test_noisy), task.test_clean):.4f}"] for name, filter in filters.items()}
    print(markdown(["Speech", "mean squared error"], rows))


if __name__ == "__main__":
    parser = figure_parser(__doc__)
    parser.add_argument("task", choices=tasks["TASKS"])
    parser.add_argument("--speech", type=Path, help="for the audio task: the folder that it was trained on")
    options = parser.parse_args()
    task, learned = tasks["TASKS"][options.task](options.speech), {}
    for name, (make, *_) in task.models.items():
        learned[name] = make()
        learned[name].load_state_dict(load_file(options.out / f"{options.task} {name}.safetensors"))
    with torch.no_grad():
        globals()[options.task](task, learned, options.out)
