"""Training a neural filter or smoother on noisy sequences alone."""

import numpy as np
import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.learning.neural import NeuralFilter
from pkf_torch.learning.reader import Reader
from pkf_torch.learning.smoother import NeuralSmoother
from pkf_torch.learning.trainer import train
from pkf_torch.runtime.workers import rank
from pkf_torch.statespace.checks import ArrayLike, as_count, as_share, as_tensor
from pkf_torch.storage import PathLike

_HELD_OUT = 0.1
_VALIDATION_WINDOWS = 256


def fit_neural(
    module: NeuralFilter | NeuralSmoother,
    y: ArrayLike,
    *,
    steps: int = 2000,
    learning_rate: float = 3e-3,
    window: int = 32,
    batch_size: int = 64,
    trust: float = 0.0,
    dropout: float = 0.0,
    patience: int | None = 10,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> list[float]:
    """Train a neural filter or smoother in place, on the likelihood of random windows of noisy sequences.

    The last tenth of each sequence is held out, and the weights that do best there are kept.

    Args:
        module: a `NeuralFilter` or a `NeuralSmoother`.
        y: the observations, (*batch, time, m), with 40 or more steps.
        steps: the most steps of the optimiser.
        learning_rate: the optimiser's largest.
        window: the length of each window.
        batch_size: how many windows a step takes.
        trust: the weight of a penalty on departing from the expert. The likelihood cannot say what the states that no
            sensor reads should mean, and this keeps them as the expert defines them.
        dropout: the share of the steps to hide, to prepare for gaps that y does not have.
        patience: it stops after this many validations that are no better, unless this is None.
        seed: of the windows.
        checkpoint: a file in which to keep the progress, and from which to go on.
        progress: whether to show a bar.

    Returns:
        The validation losses.
    """
    if not isinstance(module, NeuralFilter | NeuralSmoother):
        raise TypeError(f"module is a {type(module).__name__}: pass a NeuralFilter or a NeuralSmoother.")
    like = next(module.parameters())
    y = as_tensor("y", y).detach().to(like)
    if y.ndim < 2 or y.shape[-2] < 40 or not y.numel():
        raise InputError(f"y has shape {tuple(y.shape)}: pass (*batch, time, m), with 40 or more steps.")
    y = y.reshape(-1, *y.shape[-2:])
    module.log_likelihood(y[:1, :2])
    split, generator = round(y.shape[1] * (1 - _HELD_OUT)), torch.Generator()
    for reader in module.modules():
        if isinstance(reader, Reader):
            reader.set_scales(y[:, :split])

    def windows(part: Tensor, count: int, draw: int) -> Tensor:
        # torch keeps only 32 bits of a seed, so the three numbers are hashed into those.
        generator.manual_seed(int(np.random.SeedSequence(seed % 2**64, spawn_key=(rank(), draw)).generate_state(1)[0]))
        length = min(as_count("window", window, 4), part.shape[1])
        items, starts = (
            torch.randint(most, (count, 1), generator=generator) for most in (len(part), part.shape[1] - length + 1)
        )
        hidden = torch.rand(count, length, 1, generator=generator) < as_share("dropout", dropout)
        return part[items, starts + torch.arange(length)].masked_fill(hidden.to(y.device), torch.nan)

    def loss(batch: Tensor) -> Tensor:
        # A window's first steps measure a cold start, not the dynamics.
        return module.loss(batch, trust=trust)[:, 2:].mean()

    held_out = windows(y[:, split:], _VALIDATION_WINDOWS, 2**32 - 1)
    return train(
        module,
        lambda step: loss(windows(y[:, :split], as_count("batch_size", batch_size, 1), step)),
        steps=steps,
        learning_rate=learning_rate,
        validate=lambda: float(loss(held_out)),
        every=max(steps // 40, 1),
        patience=patience,
        checkpoint=checkpoint,
        progress=progress,
    )
