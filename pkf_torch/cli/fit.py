"""Learn a model from a clip."""

import argparse
import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING

from pkf_torch.cli.devices import add_device, choose_device, usual_preset
from pkf_torch.cli.messages import say
from pkf_torch.cli.options import StoreAndRecord, add_overwrite, add_seed, add_texture, refuse_given
from pkf_torch.cli.values import within
from pkf_torch.errors import InputError
from pkf_torch.runtime.progress import progress_bar

if TYPE_CHECKING:
    from torch import Tensor

    from pkf_torch.video.files.reader import VideoReader

# Training holds its frames in memory. It needs few, and only their middle if they are large.
_MOST_FRAMES = 120
_MOST_SIDE = 1024
# The middle starts on a codec's grid of blocks.
_GRID = 16
_JUDGED_FRAMES = 6
_OF_A_TEXTURE = ["--size", "--latents"]
_OF_A_RESTORER = ["--steps", "--truth", "--preset"]
_UNUSED = {"texture": _OF_A_RESTORER, "scene": _OF_A_TEXTURE + _OF_A_RESTORER, "restorer": _OF_A_TEXTURE}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("clip", help="a video file or a folder of frames")
    parser.add_argument(
        "--kind",
        choices=["texture", "scene", "restorer"],
        required=True,
        help="texture: whole frames, for `pkf demo`; scene: a fixed camera's view, from good footage; "
        "restorer: adapted to this clip's noise, or tuned to give --truth",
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
    parser.add_argument(
        "--truth",
        action=StoreAndRecord,
        metavar="CLEAN",
        help="the same frames without the damage, at 1, 2 or 4 times the size, to tune a restorer on",
    )
    parser.add_argument(
        "--preset",
        action=StoreAndRecord,
        choices=["best", "balanced", "fast"],
        help="the restorer to start from (left out: best on CUDA, and balanced elsewhere)",
    )
    add_overwrite(parser)
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.storage import check_destination

    refuse_given(options, _UNUSED[options.kind], f"--kind {options.kind}")
    if options.out.is_dir():
        raise InputError(f"{options.out} is a folder: name the model's file.")
    check_destination(options.out, overwrite=options.overwrite, inputs=[*filter(None, (options.clip, options.truth))])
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
    from pkf_torch.video import Restorer, adapt
    from pkf_torch.video.files.reader import VideoReader

    device = choose_device(options.device, needs_double=False)
    options.preset = options.preset or usual_preset(device)
    if options.truth:
        return _tuned_restorer(options)
    with VideoReader(options.clip) as reader:
        (frames,) = _middles([reader], [1], options.fit_frames)
    restorer = Restorer.pretrained(preset=options.preset).to(device)
    adapted, gain = adapt(restorer, frames, steps=options.steps, seed=options.seed, progress=True)
    adapted.save(options.out)
    if not gain:
        return f"the shipped restorer of the {options.preset} preset, unchanged, since it already suits this noise"
    return f"the {options.preset} preset gains {gain:.1f} dB on generated scenes under this clip's noise"


def _tuned_restorer(options: argparse.Namespace) -> str:
    from pkf_torch.metrics import psnr
    from pkf_torch.video import Restorer, finetune
    from pkf_torch.video.files.reader import VideoReader

    with VideoReader(options.clip) as given, VideoReader(options.truth) as truth:
        scale = _scale_between(given, truth)
        damaged, clean = _middles([given, truth], [1, scale], options.fit_frames)
    start = Restorer.pretrained(preset=options.preset, realism=0, scale=scale)
    start = start.to(choose_device(options.device, needs_double=False))
    # The last frames, or of one picture the last rows, are kept back to judge by.
    axis = 0 if len(damaged) > 1 else 2
    kept = min(_JUDGED_FRAMES, math.ceil(len(damaged) / 4)) if axis == 0 else damaged.shape[2] // 4
    times = 1 if axis == 0 else scale
    damaged, judged = damaged.tensor_split([-kept], axis)
    clean, wanted = clean.tensor_split([-kept * times], axis)
    tuned = finetune(start, [(damaged, clean)], steps=options.steps, seed=options.seed, progress=True)
    before, after = (psnr(each(judged.to(each.device)).cpu(), wanted / 255) for each in (start, tuned))
    if not after > before:
        start.save(options.out)
        return f"the shipped restorer of the {options.preset} preset, unchanged, since tuning gained nothing"
    tuned.save(options.out)
    use = f", with --scale {scale}" * (scale > 1)
    return f"the {options.preset} preset goes from {before:.2f} to {after:.2f} dB on a part that was kept back{use}"


def _scale_between(given: "VideoReader", truth: "VideoReader") -> int:
    small, large = ((reader.info.width, reader.info.height) for reader in (given, truth))
    for scale in (1, 2, 4):
        if large == (scale * small[0], scale * small[1]):
            return scale
    sizes = [f"{width}×{height}" for width, height in (small, large)]
    raise InputError(
        f"{given.path} is {sizes[0]}, and {truth.path} is {sizes[1]}: the truth is 1, 2 or 4 times as large."
    )


def _middles(readers: "list[VideoReader]", scales: list[int], most: int) -> "list[Tensor]":
    """The first frames of each, in 8 bits. Each reader's are its scale times as large as the first's."""
    import torch

    from pkf_torch.ops.frames import as_bytes
    from pkf_torch.video.jobs.pairing import in_step, match_rates

    match_rates(readers)
    side = _MOST_SIDE // max(scales)
    top, left = (
        max(length - side, 0) // (2 * _GRID) * _GRID for length in (readers[0].info.height, readers[0].info.width)
    )
    clips: list[list[Tensor]] = [[] for _ in readers]
    for frames in itertools.islice(in_step(readers, "cut them to one length"), min(most, _MOST_FRAMES)):
        for clip, frame, scale in zip(clips, frames, scales, strict=True):
            rows, columns = (slice(scale * start, scale * (start + side)) for start in (top, left))
            clip.append(as_bytes(frame.picture[:3, rows, columns]))
    return [torch.stack(clip) for clip in clips]
