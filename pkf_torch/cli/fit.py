"""Learn a model from a clip."""

import argparse
import itertools
from pathlib import Path

from pkf_torch.cli.devices import add_device, choose_device
from pkf_torch.cli.messages import say
from pkf_torch.cli.options import StoreAndRecord, add_overwrite, add_seed, add_texture, refuse_given
from pkf_torch.cli.values import within
from pkf_torch.errors import InputError
from pkf_torch.runtime.progress import progress_bar

# Adapting holds its frames in memory. It needs few, and only their middle if they are large.
_ADAPTING_FRAMES = 120
_ADAPTING_SIDE = 1024
_UNUSED = {"texture": ["--steps"], "scene": ["--size", "--latents", "--steps"], "restorer": ["--size", "--latents"]}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clip", help="a video file or a folder of frames")
    parser.add_argument(
        "--kind",
        choices=["texture", "scene", "restorer"],
        required=True,
        help="texture: whole frames, for `pkf demo`; scene: a fixed camera's view, from good footage; "
        "restorer: adapted to this clip's noise",
    )
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="MODEL", help="the file to write")
    add_texture(parser)
    parser.add_argument(
        "--steps",
        action=StoreAndRecord,
        type=within(int, 1, 10**6),
        default=400,
        help="of a restorer's training (default: 400)",
    )
    add_overwrite(parser)
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.storage import check_destination

    refuse_given(options, _UNUSED[options.kind], f"--kind {options.kind}")
    if options.out.is_dir():
        raise InputError(f"{options.out} is a folder: name the model's file.")
    check_destination(options.out, overwrite=options.overwrite, inputs=[options.clip])
    outcome = {"texture": _texture, "scene": _scene, "restorer": _restorer}[options.kind](options)
    say(f"wrote {options.out}: {outcome}.")


def _texture(options: argparse.Namespace) -> str:
    from pkf_torch.video.demo.source import learn_texture

    texture, fit = learn_texture(
        options.clip,
        size=options.size,
        latents=options.latents,
        frames=options.fit_frames,
        seed=options.seed,
        device=choose_device(options.device),
    )
    texture.save(options.out)
    return (
        f"{texture.latents} latents explain {fit['fitted_variance_explained']:.0%} of the variance of the fitted "
        f"frames, and {fit['held_out_variance_explained']:.0%} of the held-out ones"
    )


def _scene(options: argparse.Namespace) -> str:
    from pkf_torch.video import Scene
    from pkf_torch.video.files.reader import VideoReader

    device = choose_device(options.device)
    with VideoReader(options.clip) as reader:
        frames = progress_bar(itertools.islice(reader, options.fit_frames), "fitting", unit="frame")
        Scene.fit(frame.picture[:3].to(device) for frame in frames).save(options.out)
    return f"a scene of {reader.info.width}×{reader.info.height}"


def _restorer(options: argparse.Namespace) -> str:
    import torch

    from pkf_torch.ops.frames import as_bytes
    from pkf_torch.video import Restorer, adapt
    from pkf_torch.video.files.reader import VideoReader

    restorer = Restorer.pretrained().to(choose_device(options.device, needs_double=False))
    with VideoReader(options.clip) as reader:
        top, left = (max(side - _ADAPTING_SIDE, 0) // 2 for side in (reader.info.height, reader.info.width))
        frames = itertools.islice(reader, min(options.fit_frames, _ADAPTING_FRAMES))
        middles = [
            as_bytes(frame.picture[:3, top : top + _ADAPTING_SIDE, left : left + _ADAPTING_SIDE]) for frame in frames
        ]
    adapted, gain = adapt(restorer, torch.stack(middles), steps=options.steps, seed=options.seed, progress=True)
    adapted.save(options.out)
    if not gain:
        return "the shipped restorer, unchanged, since it already suits this noise"
    return f"it gains {gain:.1f} dB on generated scenes under this clip's noise"
