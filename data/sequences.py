"""The tasks of "Self-Supervised Inference in State-Space Models" (appendix F), and the models to train on each."""

import io
import itertools
import subprocess
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from scipy.io import wavfile

import pkf_torch as pkf
from pkf_torch.learning import NeuralFilter, NeuralSmoother

LORENZ_SIZES = (512, 4096, 131072)
AUDIO_RATE = 8000
AUDIO_NOISE = 0.5
WORDS = "tree six eight yes cat; the river runs under a low stone bridge; bring seven jugs of warm milk; who sang that"
UNSEEN_WORDS = "five happy dogs; my bicycle needs a new chain; zero marks the shore"


class Task(NamedTuple):
    """`models` maps a name to a constructor, the steps of `noisy` to train on, and options for `fit_neural`."""

    noisy: torch.Tensor
    clean: torch.Tensor  # only for tuning the supervised baselines
    test_noisy: torch.Tensor
    test_clean: torch.Tensor
    models: dict


def tracking_model(*, taylor=False):
    """Position, velocity and acceleration along two axes. `taylor` gives the rough first-order transition."""
    rates = torch.tensor([[0, 1, 0], [0, -0.06, 1], [0, -0.17 * 0.06, 0]], dtype=torch.float64)
    transition = torch.eye(3) + rates if taylor else torch.matrix_exp(rates)
    process = 0.1**2 * torch.tensor([1 / 3, 1, 3] * 2, dtype=torch.float64)
    return pkf.LinearGaussianModel(
        torch.block_diag(transition, transition), torch.eye(6).double()[::3], process, 0.25, 1.0
    )


def linear(speech=None):
    model, generator = tracking_model(), torch.Generator().manual_seed(0)
    (clean, noisy), (test_clean, test_noisy) = (model.sample(2048, (count,), generator=generator) for count in (64, 16))
    make = partial(NeuralFilter, model.observation, 0.25, drifting=True, hidden=32)
    models = {
        "recursive filter": (
            partial(make, expert=tracking_model(taylor=True).transition),
            None,
            {"steps": 500, "learning_rate": 5e-3, "trust": 10.0, "window": 48, "batch_size": 32},
        ),
        "recurrent filter": (partial(make, recursive=False), None, {"steps": 3000, "learning_rate": 1e-2}),
    }
    return Task(noisy, clean, test_noisy, test_clean, models)


def lorenz_rates(x):
    """A(x) in dx/dt = A(x) x."""
    constant = x.new_tensor([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]])
    coupling = x[..., [0, 2, 1], None] * x.new_tensor([[0, 0, 0], [-1, 0, 0], [1, 0, 0]])
    return constant + coupling


def lorenz_expert(x):
    """The transition over 0.05, to second order, with the rates frozen."""
    step = 0.05 * lorenz_rates(x)
    return torch.eye(3).to(x) + step + step @ step / 2


def lorenz_flow(x, substeps=5):
    """The true state 0.05 later, by Runge–Kutta."""

    def slope(x):
        return (lorenz_rates(x) @ x[..., None])[..., 0] * 0.05 / substeps

    for _ in range(substeps):
        first = slope(x)
        second = slope(x + first / 2)
        third = slope(x + second / 2)
        x = x + (first + 2 * second + 2 * third + slope(x + third)) / 6
    return x


def lorenz(speech=None):
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(160, 3, generator=generator, dtype=torch.float64) + torch.tensor([0, 0, 25])
    clean = torch.stack(
        list(itertools.accumulate(range(1223), lambda x, _: lorenz_flow(x), initial=start))[200:], 1
    ).float()
    noisy = clean + 0.5 * torch.randn(clean.shape, generator=generator)
    # The runs for training lie end to end, with steps of NaN between them.
    joined = torch.cat([noisy[32:, :-16], torch.full((128, 16, 3), torch.nan)], 1).flatten(0, 1)
    known, models = (torch.eye(3), 0.25), {}
    for size in LORENZ_SIZES:
        steps = {512: 300, 4096: 700}.get(size, 1500)
        settings = {"learning_rate": 6e-3, "window": 24, "patience": 6}
        models[f"recursive {size}"] = (
            partial(NeuralSmoother, *known, expert=lorenz_expert),
            size,
            settings | {"steps": steps},
        )
        models[f"recurrent {size}"] = (
            partial(NeuralSmoother, *known, recursive=False),
            size,
            settings | {"steps": 2 * steps},
        )
    return Task(joined, clean[32:36], noisy[:32], clean[:32], models)


def _voice(source):
    rate, samples = wavfile.read(source)
    samples = samples.reshape(len(samples), -1).mean(1)
    samples = signal.resample_poly(samples - samples.mean(), AUDIO_RATE, rate)
    return samples / max(samples.std(), 1e-9)


def _synthesised(phrases, voices):
    for phrase, voice in itertools.product(phrases.split(";"), voices):
        try:
            sound = subprocess.run(
                ["espeak-ng", "-v", voice, "--stdout", phrase], capture_output=True, check=True
            ).stdout
        except FileNotFoundError:
            raise SystemExit(
                "Install espeak-ng to synthesise speech, or pass --speech with a folder of WAV files."
            ) from None
        yield _voice(io.BytesIO(sound))


def audio(speech=None):
    """Speech at 8 kHz and unit variance under white noise. The test has other files, or other voices."""
    if speech is None:
        groups = [
            _synthesised(WORDS, [f"en+{voice}" for voice in ("m1", "m3", "m7", "f1", "f3")]),
            _synthesised(UNSEEN_WORDS, ["en+m2", "en+f2"]),
        ]
    else:
        files = sorted(path for path in speech.iterdir() if path.suffix.lower() == ".wav")
        if len(files) < 2:
            raise SystemExit(f"{speech} needs 2 or more WAV files.")
        groups = [
            [_voice(path) for index, path in enumerate(files) if (index % 5 == 0) == test] for test in (False, True)
        ]
    generator = torch.Generator().manual_seed(0)
    clean, test_clean = (
        torch.tensor(np.concatenate(list(group))).float().unfold(0, 1000, 1000)[..., None] for group in groups
    )
    noisy, test_noisy = (
        part + AUDIO_NOISE * torch.randn(part.shape, generator=generator) for part in (clean, test_clean)
    )
    make = partial(NeuralFilter, [[1.0]], AUDIO_NOISE**2)
    models = {
        "recurrent filter": (
            partial(make, recursive=False),
            None,
            {"steps": 2000, "window": 100, "batch_size": 32, "learning_rate": 6e-3},
        ),
        "recursive filter": (make, None, {"steps": 800, "window": 48, "learning_rate": 8e-3}),
    }
    return Task(noisy, clean, test_noisy, test_clean, models)


TASKS = {"linear": linear, "lorenz": lorenz, "audio": audio}
