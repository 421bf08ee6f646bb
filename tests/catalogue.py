"""Every filter in the library, for the suites that all of them run."""

import torch
from footage import moving_picture
from helpers import random_model, seeded

import pkf_torch as pkf
from pkf_torch.video import Noise, Restorer

# Each takes a LinearGaussianModel, the most steps that will be run, and options.
DENSE = {
    "kalman": lambda model, steps, **options: pkf.KalmanFilter(model, **options),
    "tic": lambda model, steps, **options: pkf.TicFilter(model, **options),
    "endless pkf": lambda model, steps, **options: pkf.PerceptualKalmanFilter(model, **options),
    "pkf": lambda model, steps, **options: pkf.PerceptualKalmanFilter(model, horizon=steps, realism=0.7, **options),
    "recursive": lambda model, steps, **options: pkf.RecursivePerceptualFilter(model, horizon=steps, **options),
    "endless recursive": lambda model, steps, **options: pkf.RecursivePerceptualFilter(model, **options),
    "fixed lag": lambda model, steps, **options: pkf.FixedLagSmoother(model, lag=2, **options),
}
DIAGONAL = {
    "diagonal kalman": pkf.DiagonalKalmanFilter,
    "diagonal tic": pkf.DiagonalTicFilter,
    "diagonal pkf": pkf.DiagonalPerceptualFilter,
}
EVERY = [*DENSE, *DIAGONAL, "full history", "restorer"]


def build(name, steps, batch=(2,), **options):
    """A filter, and float32 observations for it with the given batch shape and length."""
    if name == "restorer":
        clean = moving_picture(steps, 20, 28)
        return Restorer.pretrained(**options), Noise(0.1)(clean.expand(*batch, *clean.shape), generator=seeded())
    if name in DIAGONAL:
        model = pkf.DiagonalGaussianModel([0.9, -0.5, 0.7], [1.0, 2.0, 0.5], [1.0, 0.3, 2.0], 0.5, 2.0)
        filter = DIAGONAL[name](model, **options)
    elif name == "full history":
        model = random_model(2, 2)
        filter = pkf.FullHistoryFilter(model, horizon=steps, **options)
    else:
        model = random_model()
        filter = DENSE[name](model, steps, **options)
    return filter, model.sample(steps, batch, generator=seeded())[1].float()


def noise_for(filter, y, output):
    """Noise to stand in for a generator."""
    size = getattr(filter, "noise_size", output.shape[-1])
    return torch.randn(*output.shape[:-1], size, generator=seeded(5)).to(y)
