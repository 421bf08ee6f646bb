"""Check a device against the CPU for every filter and stage, time both, and write the manual's table.

It needs only torch, NumPy, SciPy, safetensors and tqdm, and no network. The exit code says whether all agreed.
"""

import argparse
import copy
import sys
from pathlib import Path

import torch
from torch.nn import functional

sys.path.insert(0, str(Path(__file__).parents[1]))

import pkf_torch as pkf  # noqa: E402
from pkf_torch import estimators  # noqa: E402
from pkf_torch.benchmark.operations import Operations  # noqa: E402
from pkf_torch.benchmark.timing import seconds  # noqa: E402
from pkf_torch.export import step_modules  # noqa: E402
from pkf_torch.learning.neural import NeuralFilter  # noqa: E402
from pkf_torch.statespace.examples import random_model  # noqa: E402
from pkf_torch.video import Noise, Restorer, Scene, TemporalConsistency  # noqa: E402

CPU = torch.device("cpu")
# The RMS difference that is allowed, over the RMS output. cuDNN's convolutions may use TF32.
TOLERANCE = 2e-3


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
    sparse = estimators.SparsePrior(0.2, 4.0)
    return {
        "Kalman": (pkf.KalmanFilter(model), y),
        "Kalman, with gaps": (pkf.KalmanFilter(small), gappy),
        "Kalman, diffuse start": (pkf.KalmanFilter(diffuse), few),
        "Likelihood's gradient": (Gradient(pkf.KalmanFilter(small.trainable())), few),
        "Smoother": (pkf.KalmanSmoother(model), y),
        "Fixed-lag smoother": (pkf.FixedLagSmoother(model, lag=4), y),
        "Tic": (pkf.TicFilter(model), y),
        "PKF": (pkf.PerceptualKalmanFilter(model, horizon=steps), y),
        "Recursive": (pkf.RecursivePerceptualFilter(small, horizon=16), short),
        "Full history": (pkf.FullHistoryFilter(small, horizon=4), few[:, :4]),
        "Diagonal Kalman": (pkf.DiagonalKalmanFilter(diagonal), y),
        "Diagonal tic": (pkf.DiagonalTicFilter(diagonal), y),
        "Diagonal PKF": (pkf.DiagonalPerceptualFilter(diagonal), y),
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
    lost = noisy.clone()
    lost[frames // 2] = torch.nan
    return {
        "Restorer": (Restorer.pretrained(), noisy),
        "Restorer, fast": (Restorer.pretrained(preset="fast", realism=0), noisy),
        "Look-ahead": (Restorer.pretrained(preset="fast", lookahead=2, strength=0.8), noisy),
        "Dust, flicker, fields": (
            Restorer.pretrained(preset="fast", dust=True, deflicker=True, interlaced=True),
            noisy,
        ),
        "Enlarging, sharpening": (Restorer.pretrained(preset="fast", scale=2, blur=1.0), noisy),
        "Scene, filling": (Restorer.pretrained(preset="fast", scene=Scene.fit(clean.repeat(3, 1, 1, 1))), lost),
        "TemporalConsistency": (TemporalConsistency(), noisy),
    }


def call(module, y):
    draws = hasattr(module, "initial_state")
    return module(y, generator=torch.Generator().manual_seed(0)) if draws else module(y)


def difference(ours, expected):
    return float((ours.cpu() - expected).norm() / expected.norm())


def compare(module, y, device, repeats):
    expected = call(module, y)
    moved, there = copy.deepcopy(module).to(device), y.to(device)
    error = difference(call(moved, there), expected)
    with Operations() as operations:
        call(moved, there)
    times = [seconds(lambda: call(module, y), CPU), seconds(lambda: call(moved, there), device, repeats)]
    return error, [*(f"{1000 * time:.1f}" for time in times), str(operations.counts.total()), str(operations.syncs)]


def replayed(module, clip, device, repeats):
    """The restorer's step as a CUDA graph, or on another device as the plain module."""
    expected, there = call(module, clip), clip.to(device)
    first, later = step_modules(copy.deepcopy(module).to(device), there[0])
    frame, output = there[1].clone(), torch.empty_like(there[0])
    state = [part.clone() for part in first(there[0])[1]]

    def step():
        restored, after = later(frame, state)
        for kept, new in zip([output, *state], [part.clone() for part in (restored, *after)], strict=True):
            kept.copy_(new)

    replay = step
    if device.type == "cuda":
        step()
        torch.cuda.synchronize(device)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            step()
        replay = graph.replay

    def stream():
        for kept, new in zip(state, first(there[0])[1], strict=True):
            kept.copy_(new)
        for picture in there[1:]:
            frame.copy_(picture)
            replay()

    taken = seconds(stream, device, repeats)
    return difference(output, expected[-1]), ["", f"{1000 * taken:.1f}", "", ""]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--small", action="store_true", help="sizes that only check, and say nothing of speed")
    parser.add_argument("-o", "--out", type=Path, default=Path("results/devices.md"))
    options = parser.parse_args()
    torch.manual_seed(0)
    latents, video, repeats = ((2, 16, 4), (3, 32, 48), 1) if options.small else ((64, 256, 64), (8, 360, 640), 3)
    cases = {name: (compare, *case) for name, case in (latent_cases(*latents) | video_cases(*video)).items()}
    cases["Restorer, replayed"] = (replayed, *cases["Restorer"][1:])
    device = options.device
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    lines = [
        f"On {where}, with torch {torch.__version__}.\n",
        "| Filter | Input | Difference | CPU, ms | Device, ms | Operators | Syncs |",
        "| --- | --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    failed = []
    for name, (measure, module, y) in cases.items():
        try:
            error, cells = measure(module, y, device, repeats)
        except (RuntimeError, TypeError) as fault:
            print(f"{name}: {fault}", file=sys.stderr)
            error, cells = float("nan"), [""] * 4
        if not error < TOLERANCE:
            failed.append(name)
        lines.append(f"| {name} | {' × '.join(map(str, y.shape))} | {error:.0e} | {' | '.join(cells)} |")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines))
    return f"These failed, or differ from the CPU: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    with torch.no_grad():
        sys.exit(main())
