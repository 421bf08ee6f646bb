"""Restore a video, or a folder of videos: take out damage and blur, enlarge, and fill what is missing."""

import argparse
from pathlib import Path
from typing import Any

from pkf_torch.cli.options import (
    add_device,
    add_mask,
    add_seed,
    add_sigma,
    add_video_output,
    choose_device,
    frame_ranges,
    say,
    within,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="IN", help="a video file, a GIF, a picture, a folder of frames or a folder of videos"
    )
    add_video_output(parser)
    parser.add_argument(
        "--realism",
        type=within(float, 0, 1),
        metavar="R",
        help="0 gives the least error, 1 the detail and motion of clean footage (default: 0.5; fast preset: 0)",
    )
    add_sigma(parser)
    parser.add_argument(
        "--strength",
        type=within(float, 0, 8),
        default=1.0,
        metavar="S",
        help="scales what is taken for damage; 0 leaves the picture alone (default: 1)",
    )
    parser.add_argument(
        "--chroma-strength",
        type=within(float, 0, 8),
        default=1.0,
        metavar="S",
        help="scales the strength again, for the colours alone (default: 1)",
    )
    parser.add_argument(
        "--lookahead",
        type=within(int, 0, 32),
        default=0,
        metavar="N",
        help="also use the next N frames: slower, and better; try 8 (default: 0)",
    )
    parser.add_argument(
        "--preset", choices=["default", "fast"], default="default", help="fast gives up about 1 dB for speed"
    )
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        help="a restorer or a scene from `pkf fit`; give one of each to use both",
    )
    parser.add_argument("--preview", action="store_true", help="write only the first 3 seconds, beside the input")
    missing = parser.add_argument_group("what is missing")
    missing.add_argument("--scale", type=int, choices=[1, 2, 4], default=1, help="make it this many times larger")
    missing.add_argument(
        "--blur", type=within(float, 0, 64), default=0.0, metavar="B", help="undo a Gaussian blur of B pixels"
    )
    add_mask(missing, "fill")
    missing.add_argument("--fill-missing", action="store_true", help="invent the frames that the timestamps skip")
    missing.add_argument("--fill-frozen", action="store_true", help="invent frames in place of repeats")
    missing.add_argument(
        "--fill",
        type=frame_ranges,
        action="extend",
        default=[],
        metavar="FRAMES",
        help="invent these frames, from 0: 10-19,45",
    )
    missing.add_argument(
        "--extend", type=within(int, 0, 100_000), default=0, metavar="N", help="carry on N frames past the end"
    )
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.cli.batch import clips_in, share_out
    from pkf_torch.video import Restorer, Scene
    from pkf_torch.video.files.encoding import Encoding
    from pkf_torch.video.files.reader import VideoReader
    from pkf_torch.video.files.writer import check_output
    from pkf_torch.video.jobs.gaps import Gaps, read_mask
    from pkf_torch.video.jobs.restoring import Restoration

    device, gaps = (
        choose_device(options.device),
        Gaps(options.fill_missing, options.fill_frozen, options.fill, options.extend),
    )
    models = _models(options)
    if "scene" not in models and any(0 in span for span in options.fill):
        raise ValueError("frame 0 has no past to be invented from: fill later frames, or pass a scene with --model.")
    settings: dict[str, Any] = {
        "strength": options.strength,
        "chroma_strength": options.chroma_strength,
        "lookahead": options.lookahead,
        "sigma": options.sigma and options.sigma / 255,
        "scale": options.scale,
        "blur": options.blur,
        "scene": Scene.load(models["scene"]) if "scene" in models else None,
        "fill_gaps": bool(gaps),
        # On a GPU, looking at each frame's values would hold the work up.
        "missing": "detect" if device.type == "cpu" or gaps or options.mask or "scene" in models else "planned",
    }
    restorer = (
        Restorer.load(models["restorer"], **settings)
        if "restorer" in models
        else Restorer.pretrained(preset=options.preset, **settings)
    )
    defaults = restorer.design.defaults
    restorer.realism = defaults.realism if options.realism is None else options.realism
    encoding = Encoding(options.codec, options.crf, options.lossless, "superfast" if defaults.light else Encoding.speed)

    def restore(source: Path | str, target: Path | str) -> None:
        with VideoReader(source, folder_rate=options.rate) as reader:
            check_output(target, overwrite=options.overwrite, inputs=(source, *options.model))
            mask = read_mask(options.mask, reader.info) if options.mask else None
            restoration = Restoration(restorer.to(device), reader, gaps, mask, options.seed)
            (restoration.preview if options.preview else restoration.write)(
                target, encoding, overwrite=options.overwrite
            )
        if gaps:
            spans = [
                f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in restoration.summary.invented
            ]
            say(f"invented frames, counted from 0 in {target}: {', '.join(spans) or 'none'}.")
        say(f"wrote {target}: {restoration.summary.in_words(restorer)}")

    if clips := clips_in(Path(options.input)):
        share_out(clips, Path(options.out), restore, preview=options.preview, overwrite=options.overwrite)
    else:
        restore(options.input, options.out)


def _models(options: argparse.Namespace) -> dict[str, str]:
    from pkf_torch.storage import model_kind

    models = {model_kind(path): path for path in options.model}
    if len(models) < len(options.model) or models.keys() - {"restorer", "scene"}:
        kinds = ", ".join(map(model_kind, options.model))
        raise ValueError(f"--model takes at most one restorer and one scene, and was given: {kinds}.")
    if "restorer" in models and options.preset != "default":
        raise ValueError("a restorer's file sets its own preset: leave out --preset, or --model.")
    return models
