"""One use of each kind of saved file, through the public interface alone, so that later releases can run it."""

import json
import math
import shutil
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from skimage import data
from torch.nn import functional

import pkf_torch as pkf
from pkf_torch.learning import train
from pkf_torch.statespace.examples import oscillator
from pkf_torch.video import DynamicTexture, Restorer, Scene

HERE = Path(__file__).parent
# The most that a size of a recorded network may be, by its name. Fewer bands would leave some pools empty.
TINY = {"bands": 18, "blocks": 2, "blocks2": 2, "blocks4": 2, "channels": 8}
TINY_OTHERWISE = 16
# A frame of this size is filtered in bands.
BANDED = {"default": (1040, 1024), "fast": (2064, 2048)}


class Case(NamedTuple):
    """`make` writes the file, and `use` gives numbers that depend on all of it. `since` is its first format."""

    file: str
    make: Callable
    use: Callable
    since: int = 1


def normal(*shape, seed=0):
    """NumPy promises that this stream never changes. torch does not."""
    return torch.tensor(np.random.RandomState(seed).standard_normal(shape), dtype=torch.float32)


@cache
def photograph():
    return torch.tensor(data.stereo_motorcycle()[0]).permute(2, 0, 1) / 255


def clip(frames=3, height=272, width=320, level=20, speed=17):
    """A noisy pan, too fast for a shallow search to follow, behind a patch that moves the other way."""
    picture = photograph()
    pan = torch.stack([picture[:, 3 * time :, speed * time :][:, :height, :width] for time in range(frames)])
    for time, frame in enumerate(pan):
        frame[:, 8:40, 30 - 2 * time : 62 - 2 * time] = picture[:, 200:232, 300:332]
    return (pan + level / 255 * normal(*pan.shape)).clamp(0, 1)


def sample(video):
    """About 500 values from each frame, spread all over it."""
    values = video.flatten(1)
    return values[:, :: values.shape[1] // 500 | 1].flatten()


def damaged(frames):
    frames[2, :, 20:30, 40:60] = torch.nan
    frames[4:6] = torch.nan
    return frames


def restorer_uses(load, preset):
    """`load` takes a restorer's options."""
    height, width = BANDED[preset]
    outputs = [
        load()(clip()),
        load(realism=0, sigma=0.08)(clip(3, 97, 131)[:, :1]),
        load(scale=4, blur=1.0)(clip(2, 64, 96)),
        load(fill_gaps=True)(damaged(clip(7, 64, 96, speed=3)), noise=normal(7, 1, 64, 96, seed=1)),
        load()(clip(2, 240, 272).repeat(1, 1, 9, 8)[..., :height, :width]),
    ]
    return torch.cat([sample(output) for output in outputs])


def seeded_weights(shapes):
    """Each layer about keeps the size of its input, so every weight shows in the output."""
    return {
        name: 0.4 / math.sqrt(math.prod(shape[1:])) * normal(*shape, seed=zlib.crc32(name.encode()))
        for name, shape in shapes.items()
    }


def shapes_of(restorer):
    return {name: list(value.shape) for name, value in restorer.state_dict().items()}


def small_restorer(preset):
    """Each release has its own way to state sizes. The first had none, and its shipped networks are small."""

    def tiny(sizes):
        return {name: min(size, TINY.get(name, TINY_OTHERWISE)) for name, size in sizes.items()}

    full = Restorer(preset=preset)
    if hasattr(full, "config"):
        parts = {name: part._replace(sizes=tiny(part.sizes)) for name, part in full.config.parts.items()}
        restorer = Restorer(preset=full.config._replace(parts=parts))
    elif hasattr(full, "design"):
        sizes = {name: tiny(sizes) for name, sizes in full.design.sizes.items()}
        restorer = Restorer(preset=full.design._replace(sizes=sizes))
    else:
        return Restorer.pretrained(preset=preset)
    restorer.load_state_dict(seeded_weights(shapes_of(restorer)))
    return restorer


def from_state_dict(weights, preset, **options):
    """The releases of formats 1 and 2 have only `load_state_dict`."""
    if hasattr(Restorer, "from_state_dict"):
        return Restorer.from_state_dict(weights, **options)
    restorer = Restorer(preset=preset, **options)
    restorer.load_state_dict(weights)
    return restorer.requires_grad_(False).eval()


def state_dict_in(path):
    """A `state_dict` is known by its names and shapes, and only those are stored."""
    return seeded_weights(json.loads(path.read_text()))


def restorer_cases(preset):
    def use_state(path):
        return sample(from_state_dict(state_dict_in(path), preset, scale=2)(clip(3, 64, 96, speed=5)))

    def use_file(path):
        return restorer_uses(lambda **options: Restorer.load(path, **options), preset)

    def use_smoother(path):
        return sample(Restorer.load(path, lookahead=2)(clip(4, 64, 96, speed=5)))

    def use_fusers(path):
        frames = clip(3, 48, 64, speed=5)
        return torch.cat([sample(Restorer.load(path, scale=scale, lookahead=2)(frames)) for scale in (2, 4)])

    def make_file(path):
        small_restorer(preset).save(path)

    def make_state(path):
        path.write_text(json.dumps(shapes_of(Restorer(preset=preset))))

    return {
        f"{preset}-file": Case(f"{preset}-file.safetensors", make_file, use_file),
        f"{preset}-lookahead": Case(f"{preset}-file.safetensors", make_file, use_smoother, since=2),
        f"{preset}-fusers": Case(f"{preset}-file.safetensors", make_file, use_fusers, since=3),
        f"{preset}-state": Case(f"{preset}-state.json", make_state, use_state),
    }


def use_scene(path):
    restorer = Restorer.load(path.with_name("default-file.safetensors"), scene=Scene.load(path), scale=2)
    small = functional.avg_pool2d(damaged((still_view()[:7] + 0.05 * normal(7, 3, 64, 96)).clamp(0, 1)), 2)
    return sample(restorer(small, noise=normal(7, 1, 64, 96, seed=1)))


def still_view():
    return clip(1, 64, 96, level=0) + 0.02 * normal(12, 1, 64, 96).cumsum(0)


def use_texture(path):
    texture = DynamicTexture.load(path)
    model = texture.state_space(lambda frames: frames[..., ::16, ::16], sigma=0.1)
    return sample(texture.decode(pkf.KalmanFilter(model)(still_view()[..., ::16, ::16].flatten(1))))


def use_plan(path):
    """Planning afresh, with so few iterations, would give other errors."""
    filter = pkf.RecursivePerceptualFilter(oscillator(), horizon=40, iterations=1)
    filter.load_plan(path)
    return filter.expected_mse(40)


def trained(checkpoint, start, stop_at=None):
    module = torch.nn.ParameterList([torch.full((3,), start)])

    def loss(step):
        if step == stop_at:
            raise KeyboardInterrupt
        return (module[0] - normal(3, seed=step)).square().sum() / 10

    def validate():
        return float((module[0] + 1).square().sum())

    scores = []
    with suppress(KeyboardInterrupt):
        scores = train(module, loss, steps=12, learning_rate=0.2, validate=validate, every=3, checkpoint=checkpoint)
    return torch.cat([module[0].detach(), torch.tensor(scores)])


def use_checkpoint(path):
    """Training was stopped halfway, and goes on from other first weights."""
    with tempfile.TemporaryDirectory() as folder:
        return trained(shutil.copy(path, folder), 5.0)


def trainable_filter():
    model = pkf.LinearGaussianModel(0.8 * torch.eye(3), normal(2, 3), torch.eye(3), [0.5, 0.2], 1.0, torch.zeros(3))
    return pkf.PerceptualKalmanFilter(model.trainable())


def make_filter_state(path):
    filter = trainable_filter()
    for seed, parameter in enumerate(filter.parameters()):
        parameter.add_(0.1 * normal(parameter.numel(), seed=seed).view_as(parameter))
    torch.save(filter.state_dict(), path)


def use_filter_state(path):
    filter = trainable_filter()
    filter.load_state_dict(torch.load(path))
    return filter(normal(30, 2), noise=normal(30, 3, seed=1))


def make_plan(path):
    pkf.RecursivePerceptualFilter(oscillator(), horizon=40, iterations=8, tolerance=0).save_plan(path)


def make_linear(path):
    parts = (0.4 * normal(12, 3, 3), normal(2, 3, seed=1), torch.eye(3), [0.5, 0.2], "diffuse")
    pkf.LinearGaussianModel(*parts, time_varying=["transition"]).save(path)


def use_linear(path):
    return pkf.KalmanFilter(pkf.LinearGaussianModel.load(path))(normal(12, 2))


def make_diagonal(path):
    turning = torch.polar(torch.full((2, 3), 0.9), normal(2, 3))
    pkf.DiagonalGaussianModel(turning, 1.5, 0.2, 0.5, 1.0, mean=normal(2, 3, seed=1), state_axes=2).save(path)


def use_diagonal(path):
    filter = pkf.DiagonalKalmanFilter(pkf.DiagonalGaussianModel.load(path))
    return torch.view_as_real(filter(torch.view_as_complex(normal(12, 2, 3, 2))))


def make_low_rank(path):
    parts = (0.2 * normal(3, 3), normal(8, 3, seed=1), 1.0, 0.3, "stationary")
    shapes = {"basis": normal(2, 2, 3, seed=2), "mean": normal(2, 3, seed=3), "observation_shape": (2, 4)}
    pkf.LowRankModel(*parts, **shapes).save(path)


def use_low_rank(path):
    return pkf.KalmanFilter(pkf.LowRankModel.load(path))(normal(12, 2, 4))


def without_gradients(function):
    return torch.no_grad()(function)


CASES = {
    **restorer_cases("default"),
    **restorer_cases("fast"),
    "scene": Case("scene.safetensors", lambda path: Scene.fit(still_view()).save(path), use_scene),
    "texture": Case("texture.safetensors", lambda path: DynamicTexture.fit(still_view(), 2).save(path), use_texture),
    "plan": Case("plan.safetensors", make_plan, use_plan),
    "checkpoint": Case("checkpoint.safetensors", lambda path: trained(path, 0.5, stop_at=7), use_checkpoint),
    "filter-state": Case("filter-state.pt", without_gradients(make_filter_state), use_filter_state),
    "linear": Case("linear.safetensors", make_linear, use_linear, since=2),
    "diagonal": Case("diagonal.safetensors", make_diagonal, use_diagonal, since=2),
    "low-rank": Case("low-rank.safetensors", make_low_rank, use_low_rank, since=3),
}
