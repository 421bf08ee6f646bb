"""Every filter in the library, for the suites that all of them run."""

from functools import partial

import torch
from footage import moving_picture
from helpers import random_model, random_parts, seeded

import pkf_torch as pkf
from pkf_torch import estimators
from pkf_torch.learning import NeuralFilter
from pkf_torch.video import Noise, Restorer, TemporalConsistency

# Any plan obeys the contract, and the best takes long to find.
roughly_planned = partial(pkf.RecursivePerceptualFilter, iterations=6)
# Each takes a LinearGaussianModel, the most steps that will be run, and options.
DENSE = {
    "kalman": lambda model, steps, **options: pkf.KalmanFilter(model, **options),
    "tic": lambda model, steps, **options: pkf.TicFilter(model, **options),
    "endless pkf": lambda model, steps, **options: pkf.PerceptualKalmanFilter(model, **options),
    "pkf": lambda model, steps, **options: pkf.PerceptualKalmanFilter(model, horizon=steps, realism=0.7, **options),
    "recursive": lambda model, steps, **options: roughly_planned(model, horizon=steps, **options),
    "endless recursive": lambda model, steps, **options: roughly_planned(model, **options),
    "fixed lag": lambda model, steps, **options: pkf.FixedLagSmoother(model, lag=2, **options),
}
DIAGONAL = {
    "diagonal kalman": pkf.DiagonalKalmanFilter,
    "diagonal tic": pkf.DiagonalTicFilter,
    "diagonal pkf": pkf.DiagonalPerceptualFilter,
}
RESTORERS = {"restorer": {}, "fast restorer": {"preset": "fast"}}
# These plan their gains, or have none, so a step needs no host sync.
PLANNED = [*DENSE, *DIAGONAL, "full history", *RESTORERS]
# These read two sensors.
STEPWISE = {
    "alpha beta": lambda: estimators.AlphaBetaGammaFilter(0.5, size=2),
    "arma": lambda: estimators.ArmaFilter([1, 0.5], [1, -0.6], size=2),
    "lattice": lambda: estimators.LatticeFilter([0.5, -0.3], [1, 0.2, 0.4], size=2),
    "least squares": lambda: estimators.RecursiveLeastSquares(1, initial_var=10),
    "extended": lambda: estimators.ExtendedKalmanFilter(**random_parts() | {"transition": torch.sin}),
    "imm": lambda: estimators.InteractingMultipleModel(random_model(batch=(2,)), [[0.9, 0.1], [0.2, 0.8]]),
    "tracker": lambda: estimators.PartiallyLinearTracker(
        [[0.9]], [[1.0]], [[1.0]], 1.0, prior=estimators.SparsePrior(0.2, 4.0), noise_var=1.0
    ),
    "neural": lambda: disturbed(NeuralFilter(torch.eye(2, 3), 0.5, expert=0.8 * torch.eye(3), hidden=8, realism=0.5)),
    "recurrent": lambda: disturbed(NeuralFilter(torch.eye(2), 0.5, recursive=False, drifting=True, hidden=8)),
}
EVERY = [*PLANNED, *STEPWISE, "inventing restorer", "steadier"]


def disturbed(module):
    """An untrained decoder puts out zeros, which would hide mistakes."""
    torch.nn.init.normal_(module.decoder.exit.weight, std=0.05)
    return module


def build(name, steps, batch=(2,), frames=None, **options):
    """A filter, and float32 observations for it with this batch shape and length. Video may have fewer `frames`."""
    if "restorer" in name:
        clean, settings = moving_picture(frames or steps, 20, 28), RESTORERS.get(name, {"fill_gaps": True})
        return Restorer.pretrained(**settings, **options), Noise(0.1)(
            clean.expand(*batch, *clean.shape), generator=seeded()
        )
    if name == "steadier":
        clean = moving_picture(frames or steps, 20, 28)
        # Clipped noise would tie for the ends of the range, where there is no derivative.
        return TemporalConsistency(**options), clean + 0.1 * torch.randn(*batch, *clean.shape, generator=seeded())
    model = random_model()
    if name in DIAGONAL:
        model = pkf.DiagonalGaussianModel([0.9, -0.5, 0.7], [1.0, 2.0, 0.5], [1.0, 0.3, 2.0], 0.5, 2.0)
        filter = DIAGONAL[name](model, **options)
    elif name == "full history":
        filter = pkf.FullHistoryFilter(random_model(2, 2), horizon=steps, **options)
    else:
        filter = STEPWISE[name]() if name in STEPWISE else DENSE[name](model, steps, **options)
    return filter, model.sample(steps, batch, generator=seeded())[1].float()


def noise_for(filter, y, output):
    """Noise to stand in for a generator."""
    if isinstance(filter, Restorer | TemporalConsistency):
        return torch.randn(output[..., : filter.noise_size, :, :].shape, generator=seeded(5)).to(y)
    size = getattr(filter, "noise_size", output.shape[-1])
    return torch.randn(*output.shape[:-1], size, generator=seeded(5)).to(y)
