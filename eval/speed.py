"""Time the filters beside dynamax, torch-kf and simdkalman on float32 data, check that they agree, and plot."""

from functools import partial

import jax
import numpy as np
import torch
from dynamax.linear_gaussian_ssm.inference import lgssm_filter
from figures import figure_parser, markdown, panels, save
from peers import PEERS, as_array, dynamax_parameters

import pkf_torch as pkf
from pkf_torch.benchmark.operations import Operations
from pkf_torch.benchmark.timing import KINDS, Size, make_problem, product_rate, seconds

CPU = torch.device("cpu")
ROUNDS = 6
REPEATS = 3
ON_CPU = ("dynamax", "torch-kf", "simdkalman")
SIZES = [Size(128, 1024, 256, 256), Size(128, 1024, 1, 256), Size(2, 1, 1024, 256), Size(8, 4, 1024, 1024)]


def peer_timer(name, model, y, answer):
    """A slow peer is timed on the first steps, and its time is scaled up: all its steps cost the same."""
    if name == "simdkalman" and len(y) * y.shape[-1] ** 2 > 2**24:
        return lambda: float("nan")  # It would hold a sensors × sensors matrix for each sequence.
    steps = y.shape[1] if name == "dynamax" or y.shape[-1] < 100 else 16
    run = PEERS[name](model, y[:, :steps])
    np.testing.assert_allclose(as_array(run()), answer[:, :steps], atol=2e-3, err_msg=f"{name} disagrees")
    return lambda: seconds(run, CPU, REPEATS) * y.shape[1] / steps


def time_all(size):
    """The least time of each. They take turns, so that all meet the same load."""
    model, y = make_problem(size, CPU, 0)
    answer = pkf.KalmanFilter(model)(y).numpy()
    timers = {name: peer_timer(name, model, y, answer) for name in ON_CPU}
    for name, label in {"kalman": "Kalman", "pkf": "PKF"}.items():
        make = partial(KINDS[name].make, model, size.steps)
        timers[f"{label}, planning included"] = partial(seconds, lambda make=make: make()(y), CPU, REPEATS)
        timers[f"{label}, planned"] = partial(seconds, partial(make(), y), CPU, REPEATS)
    rounds = [[timer() for timer in timers.values()] for _ in range(ROUNDS)]
    return dict(zip(timers, np.min(rounds, 0), strict=True))


def likelihood_table():
    """The likelihood and its gradient for every part of the model. Ours is in float64, and dynamax in float32."""
    model, y = make_problem(Size(4, 2, 16, 1024), CPU, 0)
    trainable = model.trainable()
    data, parameters = jax.numpy.asarray(y), dynamax_parameters(model)

    def total(parameters, data):
        return jax.vmap(lambda y: lgssm_filter(parameters, y).marginal_loglik)(data).sum()

    compiled = jax.jit(jax.value_and_grad(total)).lower(parameters, data).compile()

    @torch.enable_grad()
    def ours():
        trainable.zero_grad()
        value = pkf.KalmanFilter(trainable).log_likelihood(y).sum()
        value.backward()
        return value

    with Operations() as operations:
        value = ours()
    theirs, gradient = compiled(parameters, data)
    np.testing.assert_allclose(theirs, value.detach(), rtol=1e-4)
    for part, expected in ((trainable.transition, gradient.dynamics), (trainable.observation, gradient.emissions)):
        np.testing.assert_allclose(part.grad, expected.weights, atol=1e-3 * np.abs(expected.weights).max())
    runs = (lambda: jax.block_until_ready(compiled(parameters, data)), ours)
    peer, own = np.min([[seconds(run, CPU, REPEATS) for run in runs] for _ in range(ROUNDS)], 0)
    rows = {
        "dynamax": [f"{1000 * peer:.1f}", "", ""],
        "Ours": [f"{1000 * own:.1f} ({peer / own:.1f}×)", str(operations.counts.total()), str(operations.syncs)],
    }
    return markdown(["Likelihood and gradient at 4, 2, 16, 1024", "ms", "Operators", "Syncs"], rows)


def scaling(size):
    """The time of the planned PKF at ten times the length and at ten times the batch, over its time at `size`."""
    times = []
    for each in (size, size._replace(steps=10 * size.steps), size._replace(batch=10 * size.batch)):
        model, y = make_problem(each, CPU, 0)
        filters = [KINDS[name].make(model, each.steps) for name in ("kalman", "pkf")]
        times.append([seconds(lambda filter=filter, y=y: filter(y), CPU, 3) for filter in filters])
    return [f"{ratio:.1f}" for ratio in (np.array(times[1:]) / times[0]).T.flatten()]


def label(size):
    return ", ".join(map(str, size))


def plot(results, out):
    figure, (axes,) = panels(1, 9)
    for index, name in enumerate(results[SIZES[0]]):
        places = np.arange(len(SIZES)) + (index - 3) / 8
        axes.bar(places, [1000 * times[name] for times in results.values()], 1 / 8, label=name)
    axes.set(yscale="log", ylabel="ms", xlabel="states, sensors, batch, steps")
    axes.set_xticks(range(len(SIZES)), map(label, SIZES))
    save(figure, out, "speed")


def compare_filters(out):
    rate, results = product_rate(CPU), {size: time_all(size) for size in SIZES}
    rows = {name: [] for name in results[SIZES[0]]}
    for times in results.values():
        best = np.nanmin([times[name] for name in ON_CPU])
        for name, time in times.items():
            speed_up = "" if name in PEERS else f" ({best / time:.1f}×)"
            rows[name].append("too large" if np.isnan(time) else f"{1000 * time:.1f}{speed_up}")
    plot(results, out)
    print(markdown(["ms", *map(label, SIZES)], rows))
    large = SIZES[0]
    work = 2 * KINDS["pkf"].products(large.states, large.sensors) * large.batch * large.steps
    print(f"planned PKF: {work / results[large]['PKF, planned'] / rate:.0%} of {rate / 1e9:.0f} GFLOP/s\n")
    header = ["Time at ten times the", "length, Kalman", "batch, Kalman", "length, PKF", "batch, PKF"]
    print(
        markdown(
            header,
            {label(size): scaling(size) for size in (Size(128, 1024, 64, 256), *SIZES[2:])},
        )
    )


if __name__ == "__main__":
    parser = figure_parser(__doc__)
    parser.add_argument("--likelihood", action="store_true", help="time only the likelihood and its gradient")
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    print(likelihood_table())
    if not arguments.likelihood:
        compare_filters(arguments.out)
