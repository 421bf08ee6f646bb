"""The commands' options, and small input files for them, made to suit their names."""

import re
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import torch
from footage import make_video, moving_picture, sound, to_bytes, with_options
from helpers import seeded
from PIL import Image
from safetensors.torch import save_file
from torch.nn import functional

from pkf_torch.cli import build_parser
from pkf_torch.ops.imaging import downsample, gaussian_blur
from pkf_torch.video import DynamicTexture, Restorer, Scene

FRAMES, HEIGHT, WIDTH = 5, 32, 48
# The fewest that a model can be learned from.
FRAMES_TO_FIT = 8


@cache
def command_options():
    """The parser's own record of each command's arguments, less --help."""
    commands = next(action.choices for action in build_parser()._actions if action.choices)
    return {name: [each for each in parser._actions if each.dest != "help"] for name, parser in commands.items()}


def is_file_name(word):
    return re.fullmatch(r"[\w/]+(\.[a-z]\w+|/)", word) is not None


def clean(scale=1, frames=FRAMES):
    return moving_picture(frames, scale * HEIGHT, scale * WIDTH)


def noisy(scale=1, frames=FRAMES):
    clip = clean(scale, frames)
    return (clip + 0.05 * torch.randn(clip.shape, generator=seeded())).clamp(0, 1)


def save_picture(path, picture):
    Image.fromarray(to_bytes(picture[None])[0]).save(path)


def make_frames(folder, clip):
    folder.mkdir()
    for index, picture in enumerate(clip):
        save_picture(folder / f"{index:03}.png", picture)


def make_clips(folder):
    folder.mkdir()
    for name in ("first.mp4", "second.mkv"):
        make_video(folder / name, noisy()[:3])


def make_film(path):
    """It has a speck, a scratch, flicker and a repeated frame, so that each option has something to do."""
    clip = noisy() * torch.tensor([1, 0.85, 0.95, 1, 1])[:, None, None, None]
    clip[1, :, 12:15, 20:23] = clip[..., 36] = 1
    clip[3, :, 20:23, 8:11] *= 0.55
    clip[4] = clip[3]
    make_video(
        path, clip, codec="ffv1", extra=sound, prepare=lambda stream: stream.container.metadata.update(title="A")
    )


def make_skipping(folder):
    make_frames(folder, noisy())
    (folder / "002.png").unlink()


def make_interlaced(path):
    def interlace(stream):
        stream.codec_context.options = {"flags": "+ildct+ilme"}

    fields = noisy(1, 3 * 2 * FRAMES)[::3]
    make_video(path, woven(fields[::2], fields[1::2]), prepare=interlace)


def woven(first, second):
    """Bottom field first."""
    return torch.where(torch.arange(HEIGHT)[:, None] % 2 > 0, first, second)


def make_disc(path):
    film = clean(1, 32)[::4]
    frames = woven(film[[0, 1, 1, 2, 3, 4, 5, 5, 6, 7]], film[[0, 1, 2, 3, 3, 4, 5, 6, 7, 7]])
    prepare = with_options(flags="+ildct+ilme", qmax="2")
    make_video(path, frames, codec="mpeg2video", rate=Fraction(30000, 1001), prepare=prepare)


def make_resnet(path):
    from torchvision.models import resnet18

    save_file(resnet18().state_dict(), path)


@cache
def random_vgg():
    """torchvision's layers, with weights that keep the features' size."""
    from torchvision.models.vgg import cfgs, make_layers

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return make_layers(cfgs["D"]).apply(lambda layer: getattr(layer, "weight", torch.empty(0)).data.mul_(6**0.5))


def make_vgg(path):
    save_file(random_vgg().state_dict(prefix="features."), path)


def tiny_enhancer(scale=2, channels=3):
    """A network of Real-ESRGAN's compact kind. It enlarges in blocks, and adds what random weights make of them."""
    from spandrel.architectures.Compact import Compact

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return Compact(num_in_ch=channels, num_out_ch=channels, num_feat=8, num_conv=1, upscale=scale).eval()


# By name, and then by suffix.
MAKERS = {
    "bad.mp4": lambda path: make_video(path, downsample(noisy(4), 4)),
    "blurred": lambda path: make_frames(path, gaussian_blur(clean(), 1.5)),
    "blurred.png": lambda path: save_picture(path, gaussian_blur(clean()[0], 1.5)),
    "clips": make_clips,
    "enhancer.safetensors": lambda path: save_file(tiny_enhancer().state_dict(), path),
    "film.mkv": make_film,
    "letterboxed.mkv": lambda path: make_video(path, functional.pad(noisy(), (0, 0, 6, 6))),
    "skipping": make_skipping,
    "dark.mp4": lambda path: make_video(path, 0.8 * noisy()),
    "long.mp4": lambda path: make_video(path, noisy(1, 2 * FRAMES_TO_FIT)),
    "clean.mp4": lambda path: make_video(path, clean()),
    "frames": lambda path: make_frames(path, noisy()),
    "good.mp4": lambda path: make_video(path, clean(4, FRAMES_TO_FIT)),
    "lake.mp4": lambda path: make_video(path, noisy(1, FRAMES_TO_FIT)),
    "noisy.mp4": lambda path: make_video(path, noisy(2, FRAMES_TO_FIT)),
    "tape.avi": make_interlaced,
    "vgg.safetensors": make_vgg,
    "resnet.safetensors": make_resnet,
    "restorer.safetensors": lambda path: Restorer.pretrained(preset="fast").save(path),
    "scene.safetensors": lambda path: Scene.fit(clean(1, FRAMES_TO_FIT)).save(path),
    "texture.safetensors": lambda path: DynamicTexture.fit(clean(1, FRAMES_TO_FIT)[..., :HEIGHT], 2).save(path),
    ".mkv": lambda path: make_video(path, noisy(), extra=sound),
    ".mov": lambda path: make_video(path, noisy(), codec="prores_ks", pixels="yuv422p10le"),
    ".mp4": lambda path: make_video(path, noisy(), extra=sound),
    ".npy": lambda path: np.save(path, torch.randn(8, 24, 3, generator=seeded()).cumsum(1).numpy()),
    ".png": lambda path: save_picture(path, noisy()[0]),
    ".vob": make_disc,
    ".y4m": lambda path: make_video(path, noisy(), codec="rawvideo"),
}


def make_sample(path: Path):
    """Unless it is there already."""
    if not path.exists():
        make = MAKERS.get(path.name) or MAKERS.get(path.suffix)
        assert make, f"say in tests/samples.py how to make {path.name}"
        make(path)
    return path
