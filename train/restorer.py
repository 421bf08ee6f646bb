"""Train a restorer on folders of clean stills and clips, alone or under torchrun. Run it again to resume."""

import argparse
import functools
import json
import warnings
from pathlib import Path

import torch
from pytorch_optimizer import SOAP, Muon
from tqdm import tqdm

from pkf_torch import InputError
from pkf_torch.cli.process import keep_freed_memory
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.runtime.workers import join_workers, own_device, rank
from pkf_torch.video import Restorer
from pkf_torch.video.examples.bank import Makers
from pkf_torch.video.examples.clips import KINDS, ExampleSet
from pkf_torch.video.examples.damage import damage
from pkf_torch.video.examples.dataset import Examples
from pkf_torch.video.examples.footage import footage_in
from pkf_torch.video.examples.synthetic import ClipMaker
from pkf_torch.video.models.config import PRESETS, ModelConfig, preset_config
from pkf_torch.video.models.objective import Phase
from pkf_torch.video.training.phases import held_out_batches, train_phase, trainee

# More steps than any time allows.
ENDLESS = 10**7


def muon(parameters):
    """Muon for the hidden convolutions, at a rate that suits Adam for the rest."""

    def is_hidden(weight):
        return weight.ndim == 4 and min(weight.shape[:2]) >= 32

    groups = [
        {"params": [each for each in parameters if is_hidden(each)], "use_muon": True},
        {"params": [each for each in parameters if not is_hidden(each)], "use_muon": False},
    ]
    return Muon([group for group in groups if group["params"]], weight_decay=0.2, use_adjusted_lr=True)


OPTIMISERS = {
    "adam": functools.partial(torch.optim.Adam, betas=(0.9, 0.99), fused=True),
    "muon": muon,
    "soap": functools.partial(SOAP, betas=(0.95, 0.99), weight_decay=0, precondition_frequency=20),
}


def parse(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("footage", nargs="*", type=Path, help="folders to train on; none are needed if --store holds every example")
    add("-o", "--out", type=Path, help="the model file to write, again after each phase")
    add("--validation", type=Path, help="a folder of other footage, which chooses among each phase's checkpoints")
    add("--preset", choices=[*PRESETS, "default"], help="the networks (default: those of --init, or balanced)")
    add("--init", type=Path, metavar="FILE", help="start from the weights of this model that fit (default: from none)")
    add("--size", action="append", default=[], metavar="PART.NAME=N", help="such as network.channels=64")
    add("--phases", nargs="+", help="run only these")
    add("--steps", type=int, help="of each phase")
    add("--minutes", type=float, help="of all the phases together, in place of their steps")
    add("--learning-rate", type=float)
    add("--optimiser", choices=OPTIMISERS, help="(default: muon for best, and soap for the others)")
    add("--batch", type=int, help="clips in a step, for each process")
    add("--frames", type=int, help="of each clip in a step")
    add("--crop", type=int, help="the side of the crops, a multiple of 16: for best the damaged, else the clean")
    add("--clip-length", type=int, default=12, help="frames in an example")
    add("--mix", nargs="+", default=[], metavar="NAME=SHARE", help="how often a kind of damage or a set is drawn")
    add("--learn", nargs="+", choices=KINDS, help="tune for only these kinds, and hold the output for the others")
    add("--examples", type=int, help="of each set (default: 5000 with --store, or else always new ones)")
    add("--validation-examples", type=int, default=96, help="of each set")
    add("--store", type=Path, help="a folder that keeps each example once it is made")
    add("--prepare", action="store_true", help="only fill --store, for a machine without PyAV")
    add("--workers", type=int, help="threads that make examples, and processes for their codecs (default: 8 on CUDA)")
    add("--every", type=int, default=500, help="steps between validations and checkpoints")
    add("--checkpoints", type=Path, help="their folder (default: beside the model file)")
    add("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.prepare and not options.store:
        parser.error("--prepare needs --store")
    if not (options.prepare or options.out):
        parser.error("pass -o, the model file to write")
    if not (options.footage or options.store):
        parser.error("pass a folder of footage, or --store")
    if options.out and not options.out.parent.is_dir():
        parser.error(f"the folder {options.out.parent} does not exist")
    if options.learn and not options.init:
        parser.error("--learn needs --init, whose output is to be held")
    for name in ("steps", "minutes", "learning_rate", "batch", "frames", "clip_length", "examples", "every"):
        if (value := getattr(options, name)) is not None and not value > 0:
            parser.error(f"--{name.replace('_', '-')} is {value}: pass more than 0")
    if options.workers is None:
        options.workers = 8 if torch.cuda.is_available() else 1
    return options


def config_of(options) -> ModelConfig:
    config = preset_config(options.preset or "balanced")
    if options.init and not options.preset:
        given = Restorer.load(options.init).config
        config = PRESETS[given.preset]
        # A part of an older kind gives way to today's.
        same = {name: part for name, part in given.parts.items() if part.kind == config.parts[name].kind}
        config = config._replace(parts={**config.parts, **same})
    parts = {name: part._replace(sizes=dict(part.sizes)) for name, part in config.parts.items()}
    known = {f"{name}.{size}": (part.sizes, size) for name, part in parts.items() for size in part.sizes}
    for name, value in assignments("--size", options.size, known).items():
        if not value:
            raise InputError(f"--size {name} is 0: pass more than that.")
        sizes, size = known[name]
        sizes[size] = value
    return config._replace(parts=parts)


def assignments(flag: str, texts: list[str], names) -> dict[str, int]:
    found = {}
    for text in texts:
        name, _, value = text.partition("=")
        if name not in names or not value.isdecimal():
            raise InputError(f"{flag} {text} is not understood: pass NAME=N, with a name among {', '.join(names)}.")
        found[name] = int(value)
    return found


def phases_of(options, restorer: Restorer) -> dict[str, Phase]:
    recipe = restorer.model.recipe().phases
    if unknown := [name for name in options.phases or () if name not in recipe]:
        raise InputError(f"the {restorer.preset} preset has no phase {unknown[0]}: choose among {', '.join(recipe)}.")
    sets = {kind.name: kind for phase in recipe.values() for kind, _ in phase.examples}
    shares = assignments("--mix", options.mix, [*KINDS, *sets])
    # One filter serves every scale of the best preset, so there it is the damaged clips that have one size.
    is_of_damaged = restorer.preset == "best"
    least = 32 if is_of_damaged else 64
    if options.crop is not None and (options.crop < least or options.crop % 16):
        raise InputError(f"--crop is {options.crop}: pass {least} or more, and a multiple of 16.")

    def chosen_set(kind: ExampleSet) -> ExampleSet:
        kinds = {name: shares.get(name, share) for name, share in kind.mix.kinds.items()}
        crop = kind.crop if options.crop is None else options.crop // (1 if is_of_damaged else kind.scale)
        return kind._replace(mix=kind.mix._replace(kinds=kinds), crop=crop)

    def chosen(phase: Phase) -> Phase:
        given = {name: getattr(options, name) for name in ("steps", "learning_rate", "batch", "frames")}
        examples = [(chosen_set(kind), shares.get(kind.name, share)) for kind, share in phase.examples]
        examples = [(kind, share) for kind, share in examples if share and any(kind.mix.kinds.values())]
        if not examples:
            raise InputError("--mix leaves a phase with no examples: give some set and some kind a share.")
        return phase._replace(examples=tuple(examples), **{name: value for name, value in given.items() if value})

    return {name: chosen(phase) for name, phase in recipe.items() if name in (options.phases or recipe)}


def initialise(restorer: Restorer, path: Path | None, phases: dict[str, Phase]) -> None:
    own = restorer.state_dict()
    given = Restorer.load(path).state_dict() if path else {}
    fitting = {name: value for name, value in given.items() if name in own and own[name].shape == value.shape}
    restorer.load_state_dict(own | fitting)
    missing = dict(restorer.named_parameters()).keys() - fitting.keys()
    for phase in phases.values() if missing else ():
        trained = tuple(f"{name}." for name in phase.objective(restorer.model).trained_parts())
        missing = {name for name in missing if not name.startswith(trained)}
    if missing:
        raise InputError(f"{min(missing)} would stay random: run every phase, or pass an --init that has it.")
    say(f"{len(fitting)} of {len(own)} tensors start from --init")


def claim(store: Path, paths: list[Path]) -> None:
    """A store remembers its footage, so that its examples never pass for another's."""
    store.mkdir(parents=True, exist_ok=True)
    record = store / "footage.json"
    files = sorted([path.name, path.stat().st_size] for path in paths)
    if files and not record.exists():
        record.write_text(json.dumps(files))
    elif files and json.loads(record.read_text()) != files:
        raise InputError(f"{store} holds examples from other footage: pass another --store.")


def examples_for(options, kind: ExampleSet, *, validates: bool = False) -> Examples:
    """With no --validation, the scores are of other examples from the training footage."""
    store = options.store and options.store / f"{'validation' if validates else 'training'}-{kind.name}"
    stills, clips = footage_in([options.validation] if validates and options.validation else options.footage)
    if store:
        claim(store, [*stills.paths, *clips.paths])
    return Examples(
        ClipMaker(stills, clips, rigid_share=kind.rigid_share),
        functools.partial(damage, mix=kind.mix, scale=kind.scale),
        count=options.validation_examples if validates else options.examples or (5000 if store else 10**6),
        length=1 if kind.is_still else options.clip_length,
        side=kind.crop * kind.scale,
        seed=2 * options.seed + validates,
        store=store,
        device=own_device(),
    )


def prepare(options) -> None:
    phases = phases_of(options, trainee(config_of(options))).values()
    with Makers(options.workers) as makers:
        for kind in {kind.name: kind for phase in phases for kind, _ in phase.examples}.values():
            for examples in (examples_for(options, kind, validates=flag) for flag in (False, True)):
                made = makers.each(examples, range(examples.count))
                for _ in progress_bar(made, examples.store.name, shown=True, total=examples.count):
                    pass


def protect(options, first_checkpoint: Path) -> None:
    """A model file is written again only by the run that made it, or by one that starts from it."""
    if not options.out.exists() or first_checkpoint.exists():
        return
    if not (options.init and options.init.samefile(options.out)):
        raise InputError(f"{options.out} exists: pass it as --init too, to train it further, or pass another -o.")


def say(text: str) -> None:
    if rank() == 0:
        tqdm.write(text)


def report(name: str, start, now) -> None:
    rows = [f"{name}: the loss went from {start.loss:.4f} to {now.loss:.4f}"]
    rows += [f"  {'PSNR, dB':18}{'input':>8}{'start':>8}{'now':>8}"] * bool(now.psnr)
    for kind, (given, restored) in now.psnr.items():
        rows.append(f"  {kind:18}{given:8.2f}{start.psnr[kind][1]:8.2f}{restored:8.2f}")
    say("\n".join(rows))


def label_of(kind: ExampleSet) -> str:
    return ", one frame" if kind.is_still else f" at {kind.scale}×" if kind.scale > 1 else ""


def train(options) -> None:
    torch.manual_seed(options.seed)
    device = join_workers()
    restorer = trainee(config_of(options))
    phases = phases_of(options, restorer)
    initialise(restorer, options.init, phases)
    folder = options.checkpoints or options.out.with_name(f"{options.out.name}.checkpoints")
    # The balanced preset's checkpoints have always been called so.
    stem = "default" if restorer.preset == "balanced" else restorer.preset
    checkpoints = {name: folder / f"{stem}-{name}.safetensors" for name in phases}
    protect(options, next(iter(checkpoints.values())))
    restorer.to(device)
    folder.mkdir(parents=True, exist_ok=True)
    all_steps = sum(phase.steps for phase in phases.values())
    for name, phase in phases.items():
        say(f"{name}: resuming from {checkpoints[name]}" if checkpoints[name].exists() else f"{name}: starting")
        with Makers(options.workers) as makers:
            held_out = {
                label_of(kind): held_out_batches(examples_for(options, kind, validates=True), phase.batch, makers)
                for kind, _ in (phase.examples if options.validation_examples else ())
            }
            train_phase(
                restorer,
                phase._replace(steps=options.steps or ENDLESS) if options.minutes else phase,
                functools.partial(examples_for, options),
                makers=makers,
                seed=options.seed,
                held_out=held_out,
                report=functools.partial(report, name),
                chooses=options.validation is not None or not options.footage,
                learned=options.learn,
                seconds=options.minutes and 60 * options.minutes * phase.steps / all_steps,
                optimiser=OPTIMISERS[options.optimiser or restorer.model.recipe().optimiser],
                average=0.995,
                every=options.every,
                checkpoint=checkpoints[name],
                progress=True,
            )
        if rank() == 0:
            save(restorer, options.out)
        say(f"{name}: wrote {options.out}")


def save(restorer: Restorer, path: Path) -> None:
    """The best preset runs in half precision on a GPU, and its file is half the size so."""
    kept = trainee(restorer.config)
    kept.load_state_dict(restorer.state_dict())
    (kept.half().float() if restorer.preset == "best" else kept).save(path)


def main(arguments=None) -> None:
    options = parse(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")
            (prepare if options.prepare else train)(options)
    except (InputError, OSError, FloatingPointError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit("stopped: the same command goes on from the last checkpoint.") from None


if __name__ == "__main__":
    keep_freed_memory()
    torch.set_flush_denormal(True)
    torch.backends.cudnn.benchmark = True
    main()
