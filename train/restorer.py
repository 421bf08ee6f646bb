"""Train a restorer on folders of clean stills and clips, alone or under torchrun. Run it again to resume."""

import argparse
import functools
import json
from pathlib import Path
from typing import NamedTuple

import torch
from pytorch_optimizer import SOAP

from pkf_torch import InputError
from pkf_torch.cli.process import keep_freed_memory
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.runtime.workers import join_workers, rank
from pkf_torch.video import Restorer
from pkf_torch.video.models.config import PRESETS, ModelConfig
from pkf_torch.video.training.examples import Examples, batches
from pkf_torch.video.training.footage import footage_in
from pkf_torch.video.training.phases import PHASES, ExampleSet, open_phase, train_phase, trainee
from pkf_torch.video.training.synthetic import ClipMaker


class Plan(NamedTuple):
    steps: int
    learning_rate: float
    batch: int


RECIPES = {
    "balanced": {
        "damage": Plan(2000, 1.5e-3, 16),
        "kalman": Plan(6000, 5e-4, 6),
        "smoother": Plan(200, 3e-4, 4),
        "single-frame": Plan(1000, 3e-4, 4),
        "enlarge-2": Plan(3000, 2e-3, 4),
        "enlarge-4": Plan(6000, 1.8e-3, 4),
        "fuse-2": Plan(500, 2e-3, 2),
        "fuse-4": Plan(1000, 2e-3, 2),
        "realism-1": Plan(3000, 2e-3, 4),
        "realism-2": Plan(800, 2e-3, 4),
        "realism-4": Plan(1500, 2e-3, 4),
    },
    "fast": {
        "damage": Plan(2000, 1.5e-3, 16),
        "kalman": Plan(3000, 8e-4, 8),
        "smoother": Plan(200, 1e-3, 4),
        "single-frame": Plan(1000, 5e-4, 4),
        "realism-1": Plan(2000, 3e-3, 4),
        "realism-2": Plan(800, 3e-3, 4),
        "realism-4": Plan(1200, 3e-3, 4),
    },
}


def parse(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("footage", nargs="*", type=Path, help="folders to train on; none are needed if --store holds every example")
    add("-o", "--out", type=Path, help="the model file to write, again after each phase")
    add("--validation", type=Path, help="a folder of other footage, which chooses among each phase's checkpoints")
    add("--preset", choices=RECIPES, help="the networks (default: those of --init, or the default preset's)")
    add("--init", type=Path, metavar="FILE", help="start from the weights of this model that fit (default: from none)")
    add("--size", action="append", default=[], metavar="PART.NAME=N", help="such as network.channels=64")
    add("--phases", nargs="+", choices=PHASES, help="run only these")
    add("--steps", type=int, help="of each phase")
    add("--learning-rate", type=float)
    add("--batch", type=int, help="clips in a step, for each process")
    add("--crop", type=int, help="the side of the clean crops: a multiple of 16, and of 32 to enlarge")
    add("--clip-length", type=int, default=12, help="frames in an example")
    add("--examples", type=int, help="of each kind (default: 5000 with --store, or else always new ones)")
    add("--validation-examples", type=int, default=96)
    add("--store", type=Path, help="a folder that keeps each example once it is made")
    add("--prepare", action="store_true", help="only fill --store, for a machine without PyAV")
    add("--workers", type=int, default=1, help="processes that make or read examples")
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
    return options


def config_of(options) -> ModelConfig:
    config = PRESETS[options.preset or "balanced"]
    if options.init and not options.preset:
        given = Restorer.load(options.init).config
        config = PRESETS[given.preset]
        # A part of an older kind gives way to today's.
        same = {name: part for name, part in given.parts.items() if part.kind == config.parts[name].kind}
        config = config._replace(parts={**config.parts, **same})
    parts = {name: part._replace(sizes=dict(part.sizes)) for name, part in config.parts.items()}
    known = {f"{name}.{size}": (part.sizes, size) for name, part in parts.items() for size in part.sizes}
    for text in options.size:
        name, _, value = text.partition("=")
        if name not in known or not value.isdecimal() or not int(value):
            raise InputError(f"--size {text} is not a size: pass NAME=N, with a name among {', '.join(known)}.")
        sizes, size = known[name]
        sizes[size] = int(value)
    return config._replace(parts=parts)


def plans_of(options, config: ModelConfig) -> dict[str, Plan]:
    recipe = RECIPES[config.preset]
    if unknown := [name for name in options.phases or () if name not in recipe]:
        raise InputError(f"the {config.preset} preset has no phase {unknown[0]}: choose among {', '.join(recipe)}.")
    return {name: plan for name, plan in recipe.items() if name in (options.phases or recipe)}


def initialise(restorer: Restorer, path: Path | None, phases) -> None:
    own = restorer.state_dict()
    given = Restorer.load(path).state_dict() if path else {}
    fitting = {name: value for name, value in given.items() if name in own and own[name].shape == value.shape}
    restorer.load_state_dict(fitting, strict=False)
    trained = {name for phase in phases for name in open_phase(restorer, PHASES[phase])}
    if random := sorted(own.keys() - fitting.keys() - trained):
        raise InputError(f"{random[0]} would stay random: run every phase, or pass an --init that has it.")
    print(f"{len(fitting)} of {len(own)} tensors start from --init")


def claim(store: Path, paths: list[Path]) -> None:
    """A store remembers its footage, so that its examples never pass for another's."""
    store.mkdir(parents=True, exist_ok=True)
    record = store / "footage.json"
    files = sorted([path.name, path.stat().st_size] for path in paths)
    if files and not record.exists():
        record.write_text(json.dumps(files))
    elif files and json.loads(record.read_text()) != files:
        raise InputError(f"{store} holds examples from other footage: pass another --store.")


def examples_for(options, kind: ExampleSet, *, validates: bool) -> Examples | None:
    """None if there is nothing to validate on."""
    store = options.store and options.store / f"{'validation' if validates else 'training'}-{kind.name}"
    folders = [options.validation] if validates and options.validation else [] if validates else options.footage
    if validates and not folders and not (store and store.exists()):
        return None
    stills, clips = footage_in(folders)
    if store:
        claim(store, [*stills.paths, *clips.paths])
    crop = options.crop or kind.crop
    if crop < 64 or crop % (16 if kind.scale == 1 else 32):
        raise InputError(f"--crop is {crop}: pass 64 or more, a multiple of 16, and of 32 to enlarge.")
    return Examples(
        ClipMaker(stills, clips, rigid_share=kind.rigid_share),
        kind.damager,
        count=options.validation_examples if validates else options.examples or (5000 if store else 10**6),
        length=options.clip_length,
        crop=crop,
        seed=options.seed,
        store=store,
    )


def prepare(options) -> None:
    kinds = [PHASES[name].examples for name in plans_of(options, config_of(options))]
    for kind in {kind.name: kind for kind in kinds}.values():
        for examples in filter(None, (examples_for(options, kind, validates=flag) for flag in (False, True))):
            made = batches(examples, 1, torch.device("cpu"), workers=options.workers)
            for _ in progress_bar(made, examples.store.name, shown=True, total=len(examples)):
                pass


def protect(options, first_checkpoint: Path) -> None:
    """A model file is written again only by the run that made it, or by one that starts from it."""
    if not options.out.exists() or first_checkpoint.exists():
        return
    if not (options.init and options.init.samefile(options.out)):
        raise InputError(f"{options.out} exists: pass it as --init too, to train it further, or pass another -o.")


def train(options) -> None:
    torch.manual_seed(options.seed)
    restorer = trainee(config_of(options))
    plans = plans_of(options, restorer.config)
    initialise(restorer, options.init, plans)
    folder = options.checkpoints or options.out.with_name(f"{options.out.name}.checkpoints")
    checkpoints = {name: folder / f"{restorer.config.preset}-{name}.safetensors" for name in plans}
    protect(options, next(iter(checkpoints.values())))
    restorer.to(join_workers())
    folder.mkdir(parents=True, exist_ok=True)
    for name, plan in plans.items():
        if rank() == 0:
            print(f"{name}: resuming from {checkpoints[name]}" if checkpoints[name].exists() else f"{name}: starting")
        phase = PHASES[name]
        scores = train_phase(
            restorer,
            phase,
            examples_for(options, phase.examples, validates=False),
            examples_for(options, phase.examples, validates=True),
            batch=options.batch or plan.batch,
            workers=options.workers,
            steps=options.steps or plan.steps,
            learning_rate=options.learning_rate or plan.learning_rate,
            optimiser=functools.partial(SOAP, betas=(0.95, 0.99), weight_decay=0, precondition_frequency=20),
            average=0.995,
            every=options.every,
            checkpoint=checkpoints[name],
            progress=True,
        )
        if rank() == 0:
            restorer.save(options.out)
            print(f"{name}: wrote {options.out}", *(f"{score:.4f}" for score in scores), flush=True)


if __name__ == "__main__":
    keep_freed_memory()
    torch.set_flush_denormal(True)
    chosen = parse()
    try:
        (prepare if chosen.prepare else train)(chosen)
    except (InputError, OSError, FloatingPointError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit("stopped: the same command goes on from the last checkpoint.") from None
