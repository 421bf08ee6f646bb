"""Check a device against the CPU for every filter and stage, time both, and write the manual's table.

It needs only torch, NumPy, SciPy, safetensors and tqdm, and no network. It builds the native kernels first, since the
CPU's times depend on them. dynamax and torch-kf are timed beside the filters if they are installed. The exit code
says whether all agreed.
"""

import argparse
import contextlib
import copy
import functools
import math
import sys
from pathlib import Path

import torch
from torch.nn import functional

sys.path[:0] = map(str, Path(__file__).resolve().parents[:2])

from peers import PEERS, as_array  # noqa: E402

import pkf_torch as pkf  # noqa: E402
from pkf_torch import estimators, native  # noqa: E402
from pkf_torch.benchmark.operations import Operations  # noqa: E402
from pkf_torch.benchmark.timing import KINDS, Size, make_problem, seconds  # noqa: E402
from pkf_torch.learning.neural import NeuralFilter  # noqa: E402
from pkf_torch.native import build, library  # noqa: E402
from pkf_torch.statespace.examples import random_model  # noqa: E402
from pkf_torch.video import Noise, Restorer, Scene, TemporalConsistency  # noqa: E402
from pkf_torch.video.stages.stream import REPLAYS  # noqa: E402

CPU = torch.device("cpu")
# The RMS difference that is allowed, over the RMS output. cuDNN's convolutions may use TF32.
TOLERANCE = 2e-3
# So may JAX's products, whose errors add up over the steps.
PEER_TOLERANCE = 2e-2
# Each with the share of its steps that are missing.
PEER_SIZES = [
    (Size(128, 1024, 256, 256), 0),
    (Size(4, 2, 4096, 256), 0),
    (Size(4, 2, 4096, 256), 0.1),
    (Size(2, 1, 1, 1024), 0),
]


class Gradient(torch.nn.Module):
    """Gives the gradient of a module's log-likelihood, so that it is checked like any output."""

    def __init__(self, filter):
        super().__init__()
        self.filter = filter

    @torch.enable_grad()
    def forward(self, y, generator=None):
        total = self.filter.log_likelihood(y).sum()
        gradients = torch.autograd.grad(total, list(self.parameters()), materialize_grads=True)
        return torch.cat([gradient.flatten() for gradient in gradients])


class Planning(torch.nn.Module):
    """Plans a filter afresh at each call, since a copy has no plan, and gives its first estimates."""

    def __init__(self, filter):
        super().__init__()
        self.filter = filter

    def forward(self, y):
        filter = copy.deepcopy(self.filter)
        return filter.run(y, filter.initial_state(y.shape[:1]), generator=torch.Generator().manual_seed(0))[0]


class TrainingStep(torch.nn.Module):
    """Gives the gradient of a restorer's squared error, for a batch of noisy clips with their clean ones."""

    def __init__(self, restorer):
        super().__init__()
        self.restorer = restorer.requires_grad_().train()

    @torch.enable_grad()
    def forward(self, pairs):
        noisy, clean = pairs
        loss = functional.mse_loss(self.restorer(noisy), clean)
        gradients = torch.autograd.grad(loss, list(self.restorer.parameters()), materialize_grads=True)
        return torch.cat([gradient.flatten() for gradient in gradients])


def build_kernels():
    """Says whether the CPU has them."""
    try:
        with contextlib.suppress(OSError):
            native.load()
            return "with"
        build.compile_library(library.suitable_builds()[0], build.cache_folder())
    except (build.BuildError, OSError) as error:
        print(error, file=sys.stderr)
        return "without"
    return "with"


def latent_cases(batch, steps, states):
    model, small = random_model(states, 2 * states), random_model(4, 2)
    y, few = (each.sample(steps, (batch,))[1] for each in (model, small))
    short, gappy = few[:, :16], few.clone()
    gappy[::2, 3::7] = torch.nan
    diffuse = pkf.LinearGaussianModel(small.transition, small.observation, 1.0, 1.0, "diffuse")
    modes = pkf.LinearGaussianModel(
        torch.stack([small.transition, -small.transition]), small.observation, 1.0, 1.0, 1.0
    )
    diagonal = pkf.DiagonalGaussianModel(torch.rand(2 * states), 1.0, 0.2, 1.0, 1.0)
    turning = pkf.DiagonalGaussianModel(torch.tensor([0.9j, 0.5]), 1.0, 0.2, 1.0, 1.0)
    sparse = estimators.SparsePrior(0.2, 4.0)
    return {
        "Planning, Kalman": (Planning(pkf.KalmanFilter(model)), y[:1, :2]),
        "Planning, PKF": (Planning(pkf.PerceptualKalmanFilter(model, horizon=steps)), y[:1, :2]),
        "Planning, recursive": (Planning(pkf.RecursivePerceptualFilter(small, horizon=16)), few[:1, :2]),
        "Kalman": (pkf.KalmanFilter(model), y),
        "Kalman, with gaps": (pkf.KalmanFilter(small), gappy),
        "Kalman, gated": (pkf.KalmanFilter(small, gate=3), gappy),
        "Kalman, one long sequence": (pkf.KalmanFilter(small), small.sample(40 * steps, (1,))[1]),
        "Kalman, diffuse start": (pkf.KalmanFilter(diffuse), few),
        "Likelihood's gradient": (Gradient(pkf.KalmanFilter(small.trainable())), few),
        "Smoother": (pkf.KalmanSmoother(model), y),
        "Fixed-lag smoother": (pkf.FixedLagSmoother(model, lag=4), y),
        "Tic": (pkf.TicFilter(model), y),
        "PKF": (pkf.PerceptualKalmanFilter(model, horizon=steps), y),
        "PKF, few states": (pkf.PerceptualKalmanFilter(small, horizon=steps), few),
        "PKF, with gaps": (pkf.PerceptualKalmanFilter(small, horizon=steps), gappy),
        "Recursive": (pkf.RecursivePerceptualFilter(small, horizon=16), short),
        "Full history": (pkf.FullHistoryFilter(small, horizon=4), few[:, :4]),
        "Diagonal Kalman": (pkf.DiagonalKalmanFilter(diagonal), y),
        "Diagonal tic": (pkf.DiagonalTicFilter(diagonal), y),
        "Diagonal PKF": (pkf.DiagonalPerceptualFilter(diagonal), y),
        "Diagonal PKF, complex, with gaps": (pkf.DiagonalPerceptualFilter(turning), gappy),
        "Diagonal smoother": (pkf.DiagonalKalmanSmoother(diagonal), y),
        "Neural filter's gradient": (Gradient(NeuralFilter(torch.eye(2), 0.5).eval()), short),
        "Extended": (estimators.ExtendedKalmanFilter(torch.sin, small.observation, 1.0, 1.0, 1.0, [0.0] * 4), short),
        "Multiple models": (estimators.InteractingMultipleModel(modes, [[0.9, 0.1], [0.2, 0.8]]), short),
        "Alpha-beta": (estimators.AlphaBetaGammaFilter(0.5, size=2), short),
        "ARMA": (estimators.ArmaFilter([1, 0.5], [1, -0.6], size=2), short),
        "Lattice": (estimators.LatticeFilter([0.5, -0.3], [1, 0.2, 0.4], size=2), short),
        "Least squares": (estimators.RecursiveLeastSquares(1, initial_var=10), short),
        "Partially linear": (
            estimators.PartiallyLinearTracker([[0.9]], [[1.0]], [[1.0]], 1.0, prior=sparse, noise_var=1.0),
            short,
        ),
    }


def video_cases(frames, height, width):
    wide = functional.interpolate(torch.rand(1, 3, height // 8, width // 8), (height, width + frames), mode="bicubic")
    clean = torch.cat([wide[..., shift : shift + width] for shift in range(frames)]).clamp(0, 1)
    noisy = Noise(0.06)(clean)
    lost, masked, film = noisy.clone(), noisy.clone(), noisy.clone()
    lost[frames // 2] = torch.nan
    masked[..., 8:16, 8:20] = torch.nan
    film[1, :, 8:11, 8:11] = film[..., width // 2] = 1
    small = noisy[..., : height // 2, : width // 2]
    side = min(height, 64)
    crops = torch.stack([noisy, clean])[:, None, :4, :, :side, :side].repeat(1, frames, 1, 1, 1, 1)
    fast, best = (functools.partial(Restorer.pretrained, preset=preset) for preset in ("fast", "best"))
    return {
        "Restorer": (Restorer.pretrained(realism=0), noisy),
        "Restorer, with realism": (Restorer.pretrained(realism=1), noisy),
        "Restorer, best": (best(), noisy),
        "Best, enlarging and looking ahead": (best(scale=2, lookahead=2), small),
        "Restorer, fast": (fast(realism=0), noisy),
        "Look-ahead": (Restorer.pretrained(lookahead=2, strength=0.8), noisy),
        "Dust, scratches, flicker": (fast(dust=True, scratches=True, deflicker=True), film),
        "Fields": (fast(interlaced=True), noisy),
        "Enlarging from many frames": (Restorer.pretrained(scale=4), small),
        "Enlarging, sharpening": (fast(scale=2, blur=1.0), small),
        "Filling a lost frame": (fast(fill_gaps=True, fill_lookahead=1), lost),
        "Filling a mask": (fast(fill_masks=True, fill_lookahead=1), masked),
        "Scene, filling": (fast(scene=Scene.fit(clean.repeat(3, 1, 1, 1))), lost),
        "TemporalConsistency": (TemporalConsistency(), noisy),
        "Training step": (TrainingStep(Restorer.pretrained(realism=0)), crops),
        "Training step, best": (TrainingStep(best(realism=0)), crops[:, :2]),
    }


def call(module, y):
    draws = hasattr(module, "initial_state")
    return module(y, generator=torch.Generator().manual_seed(0)) if draws else module(y)


def difference(ours, expected):
    return float((ours.cpu() - expected).norm() / expected.norm())


def timed(work, device, repeats):
    return f"{1000 * seconds(work, device, repeats):.1f}" if repeats else ""


def compare(module, y, device, repeats):
    expected = call(module, y)
    moved, there = copy.deepcopy(module).to(device), y.to(device)
    error = difference(call(moved, there), expected)
    with Operations() as operations:
        call(moved, there)
    times = [timed(lambda: call(module, y), CPU, min(repeats, 1)), timed(lambda: call(moved, there), device, repeats)]
    return error, [*times, str(operations.launches), str(operations.syncs)]


def replayed(module, clip, device, repeats, *, half=False):
    """As the command runs it: on CUDA as a graph, from the third frame on. Only the later passes are timed."""
    expected, there = call(module, clip), clip.to(device)
    restorer = copy.deepcopy(module).to(device)
    restorer.missing = "planned"
    if half:
        restorer.use_half_precision()
    state = restorer.initial_state()

    def stream():
        nonlocal state
        for frame in there:
            output, state = restorer.step(frame, state)
        return output

    error = difference(stream(), expected[-1])
    taken = timed(stream, device, repeats)
    if device.type == "cuda" and not REPLAYS.of(restorer).replays:
        raise RuntimeError("the step was not recorded.")
    return error, ["", taken, "", ""]


def check_table(device, *, small):
    """The table's lines, and the names of the cases that failed."""
    latents, video, repeats = ((2, 16, 4), (3, 32, 48), 0) if small else ((64, 256, 64), (8, 360, 640), 3)
    cases = {name: (compare, *case) for name, case in (latent_cases(*latents) | video_cases(*video)).items()}
    cases["PKF, with the device's generator"] = (compare_draws, *draws_case())
    for name in ("Restorer", "Restorer, best", "Enlarging from many frames"):
        cases[f"{name}, replayed"] = (replayed, *cases[name][1:])
        if device.type == "cuda":
            cases[f"{name}, replayed in half precision"] = (functools.partial(replayed, half=True), *cases[name][1:])
    lines = [
        "\n| Filter | Input | Difference | CPU, ms | Device, ms | Launches | Syncs |",
        "| --- | --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    failed = []
    for name, (measure, module, y) in cases.items():
        try:
            error, cells = measure(module, y, device, repeats)
        except Exception as fault:
            print(f"{name}: {fault!r}", file=sys.stderr)
            error, cells = float("nan"), [""] * 4
        if not error < TOLERANCE:
            failed.append(name)
        lines.append(f"| {name} | {' × '.join(map(str, y.shape))} | {error:.0e} | {' | '.join(cells)} |")
    return lines, failed


def draws_case():
    """Its sensor reads nothing, so its output is its own white noise."""
    model = pkf.LinearGaussianModel(torch.zeros(2, 2), torch.zeros(1, 2), 1.0, 1.0, 1.0)
    return pkf.PerceptualKalmanFilter(model), torch.zeros(4096, 8, 1)


def compare_draws(filter, y, device, repeats):
    """The device's generator has no twin on the CPU, so this compares one call with steps, and checks whiteness."""
    filter, y = filter.to(device), y.to(device)
    whole = filter(y, generator=torch.Generator(device).manual_seed(0))
    state, generator, steps = filter.initial_state(y.shape[:1]), torch.Generator(device).manual_seed(0), []
    for reading in y.unbind(1):
        output, state = filter.step(reading, state, generator=generator)
        steps.append(output)
    is_white = (whole.flatten(1).T.cov().cpu() - torch.eye(16)).abs().max() < 0.1
    return difference(torch.stack(steps, 1), whole.cpu()) if is_white else math.nan, [""] * 4


def peer_cell(name, model, y, answer, repeats):
    if name == "dynamax, parallel scan" and model.observation_size > 64:
        return "too large"
    try:
        run = PEERS[name](model, y)
    except ImportError:
        return "not installed"
    except RuntimeError as fault:  # Such as a JAX that was installed without CUDA.
        print(f"{name}: {fault}", file=sys.stderr)
        return "failed"
    agrees = difference(torch.tensor(as_array(run())), answer) < PEER_TOLERANCE
    return timed(run, y.device, repeats) + ("" if agrees else " (differs)")


def peer_column(size, missing, device, repeats):
    model, y = make_problem(size, device, 0)
    y[torch.rand(y.shape[:2], device=device) < missing] = torch.nan
    answer = pkf.KalmanFilter(model)(y).cpu()
    cells = {name: peer_cell(name, model, y, answer, repeats) for name in PEERS if name != "simdkalman"}
    for name, label in {"kalman": "Kalman", "pkf": "PKF"}.items():
        make = functools.partial(KINDS[name].make, model, size.steps)
        works = {"with planning": lambda make=make: make()(y), "planned": functools.partial(make(), y)}
        for how, work in works.items():
            # The first call compiles the kernels.
            work()
            cells[f"{label}, {how}"] = timed(work, device, repeats)
    return cells


def peer_table(sizes, device, repeats):
    labels = [", ".join(map(str, size)) + f", {missing:.0%} missing" * bool(missing) for size, missing in sizes]
    columns = [peer_column(*case, device, repeats) for case in sizes]
    rows = [["ms", *labels], ["---", *["---:"] * len(sizes)]]
    rows += [[name, *(column[name] for column in columns)] for name in columns[0]]
    return ["\nSizes are states, sensors, batch and steps.\n", *(f"| {' | '.join(row)} |" for row in rows)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--small", action="store_true", help="only check, on small inputs, and time nothing")
    parser.add_argument("--peers", action="store_true", help="only time the filters beside dynamax and torch-kf")
    parser.add_argument("-o", "--out", type=Path, default=Path("results/devices.md"))
    options = parser.parse_args()
    kernels = build_kernels()
    torch.manual_seed(0)
    device = options.device
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    lines = [f"On {where}, with torch {torch.__version__}. The CPU ran {kernels} the native kernels."]
    if device.type == "cuda":
        lines.append(f"Triton's kernels: {native.why_not('philox_normal', torch.ones(1, device=device)) or 'in use'}.")
    failed = []
    if not options.peers:
        table, failed = check_table(device, small=options.small)
        lines += table
    if options.peers or not options.small:
        small = [(Size(4, 2, 8, 16), missing) for missing in (0, 0.1)]
        lines += peer_table(small if options.small else PEER_SIZES, device, 5)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines))
    return f"These failed, or differ from the CPU: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    with torch.no_grad():
        sys.exit(main())
