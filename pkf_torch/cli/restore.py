"""Restore a video, or a folder of videos: take out damage and blur, enlarge, and fill what is missing."""

import argparse
import functools
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pkf_torch.cli.devices import add_device, choose_device, usual_preset
from pkf_torch.cli.jobs import add_file_options, described, files_from
from pkf_torch.cli.messages import say
from pkf_torch.cli.options import StoreAndRecord, add_mask, add_seed, add_sigma, refuse_given
from pkf_torch.cli.values import frame_ranges, frame_rate, within
from pkf_torch.errors import InputError

if TYPE_CHECKING:
    from pkf_torch.video import Restorer
    from pkf_torch.video.models.config import Preset

# How many frames ahead the filling of masks and gaps looks.
_FILL_LOOKAHEAD = 12
_ENHANCER_REALISM = 0.8


def _strengths(text: str) -> list[float]:
    if text.count(",") > 5:
        raise argparse.ArgumentTypeError(f"{text!r} has more than six strengths")
    return [within(float, 0, 8)(part) for part in text.split(",")]


def _point(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d{1,9},\d{1,9}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a point: pass X,Y in pixels")
    return tuple(map(int, text.split(",")))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="IN", help="a video file, a GIF, a picture, a folder of frames or of videos, or - for a pipe"
    )
    add_file_options(parser)
    parser.add_argument(
        "--realism",
        type=within(float, 0, 1),
        metavar="R",
        help="0 gives the least error, 1 the detail and motion of clean footage "
        f"(best preset: 0.7; balanced: 1; fast: 0; with an enhancer: {_ENHANCER_REALISM})",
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
        "--preset",
        choices=["best", "balanced", "fast", "default"],
        help="best restores most, and is slow without a GPU; default means balanced "
        "(left out: best on CUDA, and balanced elsewhere)",
    )
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        help="a restorer or a scene from `pkf fit`; give one of each to use both",
    )
    parser.add_argument(
        "--enhancer", metavar="FILE", help="take realism's detail from this image model: .safetensors or .pth"
    )
    film = parser.add_argument_group("film and tape")
    film.add_argument("--dust", action="store_true", help="take out specks, hairs, dropouts and hot pixels; rain too")
    film.add_argument(
        "--dust-strength",
        action=StoreAndRecord,
        type=within(float, 0, 8),
        default=1.0,
        metavar="S",
        help="how readily --dust takes a speck: 2 takes those of half the contrast (default: 1)",
    )
    film.add_argument("--scratches", action="store_true", help="fill thin vertical scratches that last")
    film.add_argument(
        "--deflicker", action="store_true", help="even out brightness and colour that jump between frames"
    )
    film.add_argument(
        "--stabilise", "--stabilize", action="store_true", help="take out camera shake and gate weave, and keep pans"
    )
    film.add_argument(
        "--deinterlace",
        choices=["field", "frame", "off"],
        help="after restoring the fields, give a picture for each field or each frame, or keep them (default: field)",
    )
    film.add_argument(
        "--field-order",
        choices=["auto", "tff", "bff", "progressive"],
        default="auto",
        help="top or bottom field first, if the file's own flag is wrong (default: auto)",
    )
    preview = parser.add_argument_group("trying settings")
    preview.add_argument("--preview", action="store_true", help="write only 3 seconds, or --duration, beside the input")
    preview.add_argument(
        "--strengths",
        action=StoreAndRecord,
        type=_strengths,
        default=[],
        metavar="S,S",
        help="show these side by side: 0.5,1,2",
    )
    preview.add_argument(
        "--zoom", action=StoreAndRecord, type=within(int, 1, 16), default=1, metavar="N", help="magnify N times"
    )
    preview.add_argument(
        "--centre", action=StoreAndRecord, type=_point, metavar="X,Y", help="where to magnify (default: the middle)"
    )
    preview.add_argument("--removed", action="store_true", help="also show what was removed")
    missing = parser.add_argument_group("what is missing")
    missing.add_argument(
        "--scale", type=int, choices=[1, 2, 4], help="make it this many times larger (default: the enhancer's, or 1)"
    )
    missing.add_argument(
        "--blur", type=within(float, 0, 64), default=0.0, metavar="B", help="undo a Gaussian blur of B pixels"
    )
    add_mask(missing, "fill")
    missing.add_argument("--fill-missing", action="store_true", help="invent the frames that timestamps or names skip")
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
    missing.add_argument(
        "--fps", type=frame_rate, metavar="R", help="change the frame rate, making new frames along the motion: 60"
    )
    add_device(parser)
    add_seed(parser)


def run(options: argparse.Namespace) -> None:
    from pkf_torch.cli.batch import clips_in, is_shared, share_out
    from pkf_torch.video.files.encoding import Encoding
    from pkf_torch.video.jobs.gaps import Gaps
    from pkf_torch.video.jobs.previewing import Layout, Preview
    from pkf_torch.video.jobs.restoring import Restoration, RestoreOptions

    if not options.preview:
        options.given += ["--removed"] * options.removed
        refuse_given(options, ["--strengths", "--zoom", "--centre", "--removed"], "a run without --preview")
    if not options.dust:
        refuse_given(options, ["--dust-strength"], "a run without --dust")
    gaps = Gaps(options.fill_missing, options.fill_frozen, options.fill, options.extend)
    make = functools.cache(functools.partial(_restorer, options, fills=bool(gaps)))
    others = [path for path in (*options.model, *options.mask, options.enhancer) if isinstance(path, str)]

    def restore(source: Path, out: str, *, shared: bool = False) -> None:
        preset = _preset(options, Path(out) if options.resume or shared else None)
        restore_options = RestoreOptions(
            functools.partial(make, preset),
            gaps,
            options.mask,
            options.seed,
            options.field_order,
            options.deinterlace,
            options.dust,
            options.deflicker,
            options.fps,
            options.stabilise,
        )
        restorer = restore_options.make()
        if restorer.enhancer is not None and options.scale is None and restorer.enhancer.scale() != restorer.scale:
            own = restorer.enhancer.scale()
            warnings.warn(f"{options.enhancer} enlarges {own}×, and is reduced to {restorer.scale}×.", stacklevel=1)
        speed = "superfast" if restorer.config.defaults.light else Encoding.speed
        if options.preview and (shared or options.resume or options.keep_names):
            raise InputError("a preview is one short video: leave out --resume and --keep-names, and run it alone.")
        chosen = argparse.Namespace(**vars(options) | {"preset": preset})
        files = files_from(chosen, source, out, others, speed, is_shared=shared)
        layout = Layout(options.strengths, options.zoom, options.centre, options.removed)
        job = Preview(files, restore_options, layout) if options.preview else Restoration(files, restore_options)
        target = job.run()
        if gaps:
            spans = [f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in job.summary.invented]
            where = out if files.resume is None else "this run's part"
            where += ", besides those made for the new rate" if options.fps else ""
            say(f"invented frames, counted from 0 in {where}: {', '.join(spans) or 'none'}.")
        if target is not None or options.preview:
            part = "" if files.resume is None else " in this run,"
            used = _models(options).get("restorer", f"the {preset} preset")
            say(f"wrote {out if target is None else described(target)} with {used}:{part} {job.in_words()}")

    # What is wrong with a model is said once, and not for each clip.
    first = make(_preset(options, None))

    if clips := clips_in(Path(options.input)):
        share_out(clips, Path(options.out), restore, preview=options.preview, overwrite=options.overwrite)
    else:
        restore(Path(options.input), options.out, shared=is_shared())
    if options.preset is None and first.preset == "balanced" and options.strength and not options.model:
        say("--preset best restores more, and takes about 20 times as long without a GPU.")


def _preset(options: argparse.Namespace, resumed: Path | None) -> "Preset | None":
    """None if a restorer's file takes its place. A job that is `resumed` keeps the one that it began with."""
    from pkf_torch.video.files.segments import begun_job
    from pkf_torch.video.models.config import preset_config

    if "restorer" in _models(options):
        return None
    begun = None if resumed is None or options.overwrite else begun_job(resumed).get("--preset")
    usual = usual_preset(choose_device(options.device, needs_double=False))
    return preset_config(options.preset or begun or usual).preset


def _restorer(options: argparse.Namespace, preset: "Preset | None", *, fills: bool, **overrides: Any) -> "Restorer":
    from pkf_torch.video import Restorer, Scene

    device = choose_device(options.device, needs_double=False)
    models = _models(options)
    is_start_lost = all(any(number in span for span in options.fill) for number in range(_FILL_LOOKAHEAD + 1))
    if is_start_lost and "scene" not in models:
        raise InputError(
            f"frame 0 has no past to be invented from, and no real frame within {_FILL_LOOKAHEAD} after it: "
            "fill fewer frames, or pass a scene with --model."
        )
    settings: dict[str, Any] = {
        "strength": options.strength,
        "chroma_strength": options.chroma_strength,
        "lookahead": options.lookahead,
        "dust": options.dust,
        "dust_strength": options.dust_strength,
        "scratches": options.scratches,
        "deflicker": options.deflicker,
        "sigma": options.sigma and options.sigma / 255,
        "scale": options.scale,
        "blur": options.blur,
        "scene": Scene.load(models["scene"]) if "scene" in models else None,
        "enhancer": options.enhancer,
        "fill_gaps": fills,
        "fill_masks": bool(options.mask),
        "fill_lookahead": _FILL_LOOKAHEAD if fills or options.mask else 0,
        # On a GPU, looking at each frame's values would hold the work up.
        "missing": "detect" if device.type == "cpu" or fills or "scene" in models else "planned",
    } | overrides
    restorer = (
        Restorer.pretrained(preset=preset, **settings) if preset else Restorer.load(models["restorer"], **settings)
    ).to(device)
    if "realism" not in overrides:
        usual = restorer.config.defaults.realism if options.enhancer is None else _ENHANCER_REALISM
        restorer.realism = usual if options.realism is None else options.realism
    if os.environ.get("PKF_HALF") != "0":
        restorer.model.use_half_precision(device)
    return restorer


def _models(options: argparse.Namespace) -> dict[str, str]:
    from pkf_torch.storage import model_kind

    models = {model_kind(path): path for path in options.model}
    for kind, path in models.items():
        if kind not in ("restorer", "scene"):
            raise InputError(
                f"{path} holds a {kind} model, the wrong kind for --model: "
                "pass a file from `pkf fit --kind restorer` or `pkf fit --kind scene`."
            )
    if len(models) < len(options.model):
        kinds = ", ".join(map(model_kind, options.model))
        raise InputError(f"--model takes at most one restorer and one scene, and was given: {kinds}.")
    if "restorer" in models and options.preset not in (None, "default"):
        raise InputError("a restorer's file sets its own preset: leave out --preset, or --model.")
    return models
