"""Restore a video, or a folder of videos: take out damage and blur, enlarge, and fill what is missing."""

import argparse
import functools
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pkf_torch.cli.devices import choose_device, usual_preset
from pkf_torch.cli.jobs import described, encoding_from, files_from
from pkf_torch.cli.messages import say
from pkf_torch.cli.options import refuse_given
from pkf_torch.cli.restore_flags import ENHANCER_REALISM
from pkf_torch.cli.restore_flags import add_arguments as add_arguments
from pkf_torch.errors import InputError

if TYPE_CHECKING:
    from pkf_torch.video import Restorer
    from pkf_torch.video.jobs.intake import RestoreOptions
    from pkf_torch.video.jobs.restoring import Restoration
    from pkf_torch.video.models.config import Preset

# How many frames ahead the filling of masks and gaps looks.
_FILL_LOOKAHEAD = 12


def run(options: argparse.Namespace) -> None:
    from pkf_torch.cli.batch import clips_in, is_shared, share_out

    if not options.preview:
        options.given += ["--removed"] * options.removed
        refuse_given(options, ["--vary", "--strengths", "--zoom", "--centre", "--removed"], "a run without --preview")
    if sum(flag in ("--vary", "--strengths") for flag in options.given) > 1:
        raise InputError("a preview varies one option: pass --vary or --strengths only once.")
    varied = {"": options} if options.vary is None else options.vary.applied_to(options)
    if options.vary is not None:
        options.given.append(f"--{options.vary.name}")
    if not any(each.dust for each in varied.values()):
        refuse_given(options, ["--dust-strength"], "a run without --dust")
    if any(each.scale and each.size for each in varied.values()):
        raise InputError("--scale and --size both set the size: leave one out.")
    # What is wrong with a model is said once, and not for each clip.
    settings = {label: _Settings(each) for label, each in varied.items()}
    used: set[str | None] = set()

    def restore(source: Path, out: str, *, shared: bool = False) -> None:
        if not options.preview:
            used.add(_restore(settings[""], source, out, shared=shared))
        elif shared or options.resume or options.keep_names:
            raise InputError("a preview is one short video: leave out --resume and --keep-names, and run it alone.")
        else:
            _preview(options, settings, source, out)
            used.update(each.preset for each in settings.values())

    if clips := clips_in(Path(options.input)):
        share_out(clips, Path(options.out), restore, preview=options.preview, overwrite=options.overwrite)
    else:
        restore(Path(options.input), options.out, shared=is_shared())
    is_usual = used == {"balanced"} and all(each.options.preset is None for each in settings.values())
    if is_usual and options.strength and not options.model:
        say("--preset best restores more, and takes about 20 times as long without a GPU.")


class _Settings:
    """One set of the command's options, with the restorers that have been made for it."""

    def __init__(self, options: argparse.Namespace) -> None:
        from pkf_torch.video.jobs.gaps import Gaps

        self.options = options
        self.gaps = Gaps(options.fill_missing, options.fill_frozen, options.fill, options.extend)
        self.preset = _preset(options, None)
        self._make = functools.cache(functools.partial(_restorer, options, fills=bool(self.gaps)))
        restorer = self._make(self.preset)
        is_sized = options.scale or options.size
        if restorer.enhancer is not None and not is_sized and (own := restorer.enhancer.scale()) != restorer.scale:
            warnings.warn(f"{options.enhancer} enlarges {own}×, and is reduced to {restorer.scale}×.", stacklevel=1)

    @property
    def other_inputs(self) -> list[str]:
        options = self.options
        return [path for path in (*options.model, *options.mask, options.enhancer) if isinstance(path, str)]

    def for_job(self, preset: "Preset | None") -> "RestoreOptions":
        from pkf_torch.video.jobs.intake import RestoreOptions
        from pkf_torch.video.jobs.sizing import Sizing

        options = self.options
        return RestoreOptions(
            make=functools.partial(self._make, preset),
            gaps=self.gaps,
            masks=options.mask,
            seed=options.seed,
            field_order=options.field_order,
            deinterlace=options.deinterlace,
            has_dust=options.dust,
            has_deflicker=options.deflicker,
            rate=options.fps,
            stabilise=options.stabilise,
            has_scratches=options.scratches,
            sizing=Sizing(options.scale, *(options.size or ())),
            crop=options.crop,
            cadence=options.cadence,
        )

    def model_name(self, preset: "Preset | None") -> str:
        return _models(self.options).get("restorer", f"the {preset} preset")


def _restore(settings: _Settings, source: Path, out: str, *, shared: bool) -> "Preset | None":
    """Returns the preset that it used."""
    from pkf_torch.video.files.opening import is_pipe
    from pkf_torch.video.models.model import TooLargeError

    preset = _preset(settings.options, Path(out) if settings.options.resume or shared else None)
    try:
        _restore_with(preset, settings, source, out, shared=shared)
    except TooLargeError:
        if settings.options.preset or preset is None or is_pipe(source):
            raise
        say(f"warning: {source} is too large for the {preset} preset on this device, so it gets the balanced one.")
        _restore_with("balanced", settings, source, out, shared=shared)
    return preset


def _restore_with(preset: "Preset | None", settings: _Settings, source: Path, out: str, *, shared: bool) -> None:
    from pkf_torch.video.jobs.restoring import Restoration

    options = settings.for_job(preset)
    chosen = argparse.Namespace(**vars(settings.options) | {"preset": preset})
    files = files_from(chosen, source, out, settings.other_inputs, _speed(options), is_shared=shared)
    job = Restoration(files, options)
    target = job.run()
    _name_invented(job, out if files.resume is None else "this run's part")
    if target is not None:
        part = "" if files.resume is None else " in this run,"
        say(f"wrote {described(target)} with {settings.model_name(preset)}:{part} {job.in_words()}")


def _preview(options: argparse.Namespace, settings: Mapping[str, _Settings], source: Path, out: str) -> None:
    from pkf_torch.video.jobs.previewing import Layout, Preview, Variant

    variants = []
    for label, each in settings.items():
        given = each.for_job(each.preset)
        is_coded = options.vary is not None and options.vary.name in ("codec", "crf", "lossless")
        encoding = replace(encoding_from(each.options), speed=_speed(given)) if is_coded else None
        variants.append(Variant(label or f"restored, realism {given.make().realism:g}", given, encoding))
    others = [path for each in settings.values() for path in each.other_inputs]
    files = files_from(options, source, out, others, _speed(variants[0].options), is_shared=False)
    preview = Preview(files, variants, Layout(options.zoom, options.centre, options.removed))
    preview.run()
    _name_invented(preview.jobs[0], out)
    used = " and ".join(dict.fromkeys(each.model_name(each.preset) for each in settings.values()))
    say(f"wrote {out} with {used}: {preview.in_words()}")


def _speed(options: "RestoreOptions") -> str:
    from pkf_torch.video.files.encoding import Encoding

    return "superfast" if options.make().config.defaults.light else Encoding.speed


def _name_invented(job: "Restoration", where: str) -> None:
    if job.options.gaps:
        spans = [f"{span[0]}-{span[-1]}" if len(span) > 1 else str(span[0]) for span in job.summary.invented]
        where += ", besides those made for the new rate" if job.options.rate else ""
        say(f"invented frames, counted from 0 in {where}: {', '.join(spans) or 'none'}.")


def _preset(options: argparse.Namespace, resumed: Path | None) -> "Preset | None":
    """None if a restorer's file takes its place. A job that is `resumed` keeps the one that it began with."""
    from pkf_torch.video.jobs.segments import begun_job
    from pkf_torch.video.models.config import preset_config

    if "restorer" in _models(options):
        return None
    begun = None if resumed is None else begun_job(resumed).get("--preset")
    usual = usual_preset(choose_device(options.device, needs_double=False))
    return preset_config(options.preset or begun or usual).preset


def _restorer(options: argparse.Namespace, preset: "Preset | None", *, fills: bool, **overrides: Any) -> "Restorer":
    from pkf_torch.video import Restorer, Scene
    from pkf_torch.video.chains import SCALES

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
        "tape": options.tape,
        "sigma": options.sigma and options.sigma / 255,
        # For another size, the job chooses the scale once it has seen the frames.
        "scale": int(options.scale) if options.scale in SCALES else 1 if options.scale or options.size else None,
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
        usual = restorer.config.defaults.realism if options.enhancer is None else ENHANCER_REALISM
        restorer.realism = usual if options.realism is None else options.realism
    if os.environ.get("PKF_HALF") != "0":
        restorer.use_half_precision()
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
