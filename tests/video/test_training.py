"""Training a restorer from folders, as train/restorer.py does it."""

import functools
import re
import runpy
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from footage import make_video, moving_picture, photograph
from helpers import assert_near
from networks import TINY_BEST, tiny_best, tiny_weights
from PIL import Image
from pretend_cuda import PretendCuda
from pretend_device import DEVICE
from pytorch_optimizer import SOAP
from safetensors.torch import load_file
from samples import make_sample
from torch.utils.data import DataLoader, Dataset
from torchvision.utils import save_image

from pkf_torch import InputError
from pkf_torch.learning import train, trainer
from pkf_torch.metrics import VggDistances
from pkf_torch.runtime import replay
from pkf_torch.video import Restorer, finetune
from pkf_torch.video.examples.bank import Bank, Makers
from pkf_torch.video.examples.clips import KINDS, Mix
from pkf_torch.video.examples.damage import damage
from pkf_torch.video.examples.dataset import Examples, batched, in_single_precision
from pkf_torch.video.examples.footage import footage_in
from pkf_torch.video.examples.sampler import Sampler
from pkf_torch.video.examples.synthetic import ClipMaker
from pkf_torch.video.models.recurrent import realism_objective as recurrent_realism
from pkf_torch.video.models.spectral import objectives
from pkf_torch.video.models.spectral import realism_objective as spectral_realism
from pkf_torch.video.training.anchoring import Anchored
from pkf_torch.video.training.phases import open_phase, trainee
from pkf_torch.video.training.streams import Source, StreamLoss

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "train/restorer.py"))
BALANCED = "network.width=12 network.channels=8 network.deep_channels=8 smoother.width=12 smoother.channels=8"
BALANCED += " upscaler.width=8 upscaler.blocks=1 detail.width=8 detail.deep_channels=8 upscaler.fuser_blocks=1"
BALANCED += " upscaler.width2=8 upscaler.blocks2=1 upscaler.width4=8 upscaler.blocks4=1"
SIZES = {
    "balanced": BALANCED.split(),
    "best": [f"{name}.{size}=8" for name, part in TINY_BEST.parts.items() for size in part.sizes],
}
CROPS = {"balanced": "--crop 64", "best": "--crop 32 --frames 2 --mix best-2=0"}
SMALL = "--clip-length 4 --batch 1 --examples 2 --validation-examples 1 --steps 2 --every 1 --workers 0"
WEIGHTS = {
    ("balanced", "damage"): {"network.noise"},
    ("balanced", "kalman"): {"network.noise", "network.coarse", "network.fine", "network.refiner"},
    ("balanced", "smoother"): {"smoother"},
    ("balanced", "single-frame"): {"upscaler.single_frame"},
    **{("balanced", f"enlarge-{scale}"): {f"upscaler.by{scale}"} for scale in (2, 4)},
    **{("balanced", f"fuse-{scale}"): {f"upscaler.fuser{scale}"} for scale in (2, 4)},
    **{("balanced", f"realism-{scale}"): {f"detail.by{scale}"} for scale in (1, 2, 4)},
    ("best", "filter"): {"filter.motion", "filter.unet", "filter.readout", "filter"},
    ("best", "smoother"): {"smoother.readout", "smoother"},
    ("best", "realism"): {"detail"},
}


def options(folder, *arguments, preset="balanced"):
    sizes = [f"--size={size}" for size in SIZES[preset]]
    small = f"{SMALL} {CROPS[preset]} --preset {preset}".split()
    return SCRIPT["parse"]([*small, *sizes, "--checkpoints", str(folder / "checkpoints"), *map(str, arguments)])


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Examples made by a worker from a still and a clip, which are then gone."""
    folder = tmp_path_factory.mktemp("training")
    for name in ("footage", "validation"):
        (folder / name / "clips").mkdir(parents=True)
        make_video(folder / name / "clips/pan.mkv", moving_picture(6, 128, 128))
    save_image(photograph()[:, :200, :200], folder / "footage/still.png")
    given = (folder / "footage", "--validation", folder / "validation", "--store", folder, "--prepare")
    SCRIPT["prepare"](options(folder, *given, "--workers", 1, "--phases", "damage", "--mix", "codec=1000"))
    for preset in SIZES:
        SCRIPT["prepare"](options(folder, *given, preset=preset))
    for name in ("footage", "validation"):
        shutil.rmtree(folder / name)
    return folder


@pytest.fixture
def _seeded_vgg(store, monkeypatch):
    for module in (spectral_realism, recurrent_realism):
        monkeypatch.setattr(module, "VggDistances", lambda: VggDistances(make_sample(store / "vgg.safetensors")))
    monkeypatch.setattr(spectral_realism, "_SIDE", 16)
    monkeypatch.setattr(recurrent_realism, "_MOST_SIDE", 16)
    monkeypatch.setattr(recurrent_realism, "Critic", functools.partial(recurrent_realism.Critic, 8))


@pytest.mark.parametrize("preset", SIZES)
def test_every_phase_is_listed(preset):
    assert [name for each, name in WEIGHTS if each == preset] == list(Restorer(preset=preset).model.recipe().phases)


@pytest.mark.usefixtures("_seeded_vgg")
@pytest.mark.parametrize(("preset", "phase"), WEIGHTS)
def test_a_phase_stops_resumes_and_trains_its_own_weights(preset, phase, store, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "av", None)
    monkeypatch.setattr(objectives, "has_bfloat16", lambda device: True)
    first = tmp_path / "first"
    arguments = ("--store", store, "--phases", phase, "--init", first, "-o", tmp_path / "model")
    chosen = options(tmp_path, *arguments, preset=preset)
    Restorer(preset=SCRIPT["config_of"](chosen)).save(first)
    steps = []

    def save(path, done, *others, save=trainer.save):
        save(path, done, *others)
        steps.append(done.step)
        if done.step == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(trainer, "save", save)
    with pytest.raises(KeyboardInterrupt):
        SCRIPT["train"](chosen)
    SCRIPT["train"](chosen)
    assert steps == [1, 2]
    assert Restorer.load(tmp_path / "model").config == SCRIPT["config_of"](chosen)
    # SOAP's first step only looks at the gradient, so the weights move only if its state has come back.
    (checkpoint,) = (tmp_path / "checkpoints").iterdir()
    after = {key.removeprefix("module/").replace(":", "."): value for key, value in load_file(checkpoint).items()}
    moved = [name for name, value in load_file(first).items() if not torch.equal(value, after.get(name, value))]
    parts = sorted(WEIGHTS[preset, phase], key=len, reverse=True)
    assert {next((part for part in parts if name.startswith(part)), name) for name in moved} == set(parts)
    has_scores = re.search(rf"input +start +now\n +({'|'.join(KINDS)}).*( +\d+\.\d\d){{3}}\n", capsys.readouterr().out)
    assert bool(has_scores) == (phase != "damage")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--seed", 1], "is missing"),
        (["--phases", "smoother"], "would stay random"),
        (["--preset", "fast", "--phases", "enlarge-2"], "has no phase"),
        (["--mix", "sleet=3"], "among clean, snow"),
        ([Path(__file__).parents[2] / "docs/figures"], "other footage"),
    ],
)
@pytest.mark.usefixtures("_seeded_vgg")
def test_mistakes_are_named(arguments, cause, store, tmp_path):
    chosen = options(tmp_path, *arguments, "--store", store, "-o", tmp_path / "model")
    chosen.size = []
    with pytest.raises(InputError, match=cause):
        SCRIPT["train"](chosen)
    assert not (tmp_path / "model").exists()


@pytest.mark.usefixtures("_seeded_vgg")
def test_another_run_does_not_write_over_a_model(store, tmp_path):
    (tmp_path / "model").write_text("hours of training")
    with pytest.raises(InputError, match="pass it as --init"):
        SCRIPT["train"](options(tmp_path, "--store", store, "-o", tmp_path / "model"))
    assert (tmp_path / "model").read_text() == "hours of training"


def test_a_time_limit_ends_training_and_outlasts_a_stop(tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(trainer, "time", mock.Mock(monotonic=lambda: now[0]))
    monkeypatch.setattr(trainer, "_UNTIMED_STEPS", 0)
    module, rates = torch.nn.Linear(1, 1), []

    def optimiser(parameters):
        made = torch.optim.SGD(parameters)
        made.register_step_pre_hook(lambda *_: rates.append(made.param_groups[0]["lr"]))
        return made

    def loss(step, stop_at=None):
        if step == stop_at:
            raise KeyboardInterrupt
        now[0] += 2
        return module.weight.sum()

    limits = {"steps": 10**6, "seconds": 40, "every": 5, "checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(KeyboardInterrupt):
        train(module, functools.partial(loss, stop_at=10), learning_rate=1, optimiser=optimiser, **limits)
    train(module, loss, learning_rate=1, optimiser=optimiser, **limits)
    assert_near(torch.tensor(rates[1:]), [1] * 10 + [0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1], 1e-6)


def some_examples(kinds, count=2, scale=1, side=32, **more):
    maker = ClipMaker([photograph()[:, :200, :200]])
    damager = functools.partial(damage, mix=Mix(dict.fromkeys(kinds, 1), told=0.5), scale=scale)
    return Examples(maker, damager, count, 4, side * scale, **more)


@pytest.mark.parametrize("kind", KINDS)
def test_an_example_is_labelled_truly(kind):
    examples = some_examples([kind], side=64)
    clips = in_single_precision(examples.get(1))
    assert torch.equal(clips.damaged, examples.get(1).damaged.float())
    assert clips.kind.tolist() == [KINDS.index(kind)] * 4
    error = float((clips.damaged - clips.clean).square().mean())
    noise, codec = float(clips.log_var.exp().mean()), float(clips.codec_log_var.exp().mean())
    if kind in ("clean", "snow", "print"):
        assert error == 0
    elif kind == "codec":
        assert codec == pytest.approx(error, rel=0.2)
    else:
        assert 0.1 * noise < error < 2 * (noise + codec)


class OnTheDevice(Bank):
    """The pretend device has no random numbers of its own."""

    def __init__(self, examples):
        self.held = [type(clips)(*(part.to(DEVICE) for part in clips)) for clips in map(examples.get, (0, 1))]

    def draw(self, sampler, count):
        return self.held[:count]


@pytest.mark.usefixtures("_seeded_vgg")
@pytest.mark.parametrize("phase", ["filter", "smoother", "realism"])
def test_a_step_on_a_device_has_no_sync_and_its_graph_gives_the_same_gradient(phase):
    gradients = []
    # The pretend device is slow, and the other phases are replayed by the same code.
    for is_replayed in (True, False) if phase == "filter" else (True,):
        torch.manual_seed(0)
        restorer = trainee(TINY_BEST)
        objective = restorer.model.recipe().phases[phase].objective(restorer.model)
        device = PretendCuda()
        with ExitStack() as stack:
            stack.enter_context(mock.patch.dict(replay.RECORDERS, {DEVICE.type: device.record} if is_replayed else {}))
            stack.enter_context(mock.patch("torch.__future__._overwrite_module_params_on_conversion", True))
            stack.enter_context(device)
            weights = list(open_phase(objective.to(DEVICE)).values())
            sources = [Source(OnTheDevice(some_examples(["white"], scale=2)), 1)]
            loss = StreamLoss(objective, weights, sources, batch=2, frames=1, seed=(0,))
            optimiser = SCRIPT["muon"](weights)
            waits = device.waits
            for step in range(2):
                optimiser.zero_grad()
                loss(step).backward()
                torch.nn.utils.clip_grad_norm_(weights, 1.0)
                optimiser.step()
            assert device.waits == waits
            gradients.append(torch.cat([weight.grad.flatten() for weight in weights]).cpu())
        assert device.replays == is_replayed
    assert gradients[0].abs().max() > 0
    assert_near(gradients[0], gradients[-1], 1e-4)


def test_the_filters_step_compiles_whole_and_once_for_all_later_frames():
    restorer = trainee(TINY_BEST)
    objective = restorer.model.recipe().phases["filter"].objective(restorer.model)
    open_phase(objective)
    examples = some_examples(["white"])
    clips = in_single_precision(batched([examples.get(0), examples.get(1)]))
    expected = objective(clips, objective.initial_state(clips))
    graphs = []
    objective.compile_steps(
        functools.partial(torch.compile, fullgraph=True, backend=lambda graph, _: graphs.append(0) or graph)
    )
    found = objective(clips, objective.initial_state(clips))
    # The step for a state without and with a gradient, and the side losses.
    assert len(graphs) == 3
    assert_near(found.losses + found.side_losses, expected.losses + expected.side_losses, 1e-4)


def test_an_anchor_pulls_only_once_the_weights_have_moved():
    restorer = trainee(TINY_BEST)
    restorer.load_state_dict(tiny_weights())
    objective = Anchored(restorer.model.recipe().phases["filter"].objective(restorer.model), ["camera"])
    weights = list(open_phase(objective).values())

    def pull(kind):
        clips = in_single_precision(batched([some_examples([kind]).get(0)]))
        loss = objective(clips, objective.initial_state(clips)).losses.sum()
        return float(torch.autograd.grad(loss, restorer.filter.leave.bias)[0][0])

    assert abs(pull("white")) < 1e-3 * abs(pull("camera"))
    with torch.no_grad():
        restorer.filter.leave.bias[0] += 0.5
    assert pull("white") > 0.01
    assert len(weights) == len([*restorer.filter.parameters()])


def test_a_bank_is_renewed():
    examples = some_examples(["clean"], count=1000)
    bank, seen = Bank(examples, Makers(0), room=4 * sum(part.nbytes for part in examples.get(0))), []
    for step in range(12):
        seen.append({float(clips.clean.sum()) for clips in bank.draw(Sampler(step), 2)})
    assert not seen[0] & seen[-1]


def test_footage_is_decoded_on_the_host_whatever_the_default_device(tmp_path):
    save_image(photograph()[:, :32, :32], tmp_path / "still.jpg")
    make_video(tmp_path / "clip.mp4", moving_picture(2, 32, 32))
    stills, clips = footage_in([tmp_path])
    with torch.device("meta"):
        assert (stills[0].is_cpu, clips[0].is_cpu) == (True, True)


def test_stills_of_16_bits_are_read_rightly_and_a_broken_one_is_named(tmp_path):
    Image.fromarray(np.full((40, 40), 2**14, np.uint16)).save(tmp_path / "grey.png")
    save_image(photograph(), tmp_path / "whole.png")
    (tmp_path / "half.png").write_bytes((tmp_path / "whole.png").read_bytes()[:9000])
    stills, _ = footage_in([tmp_path])
    assert stills[0].unique().tolist() == [64]
    with pytest.raises(InputError, match=r"half\.png"):
        stills[1]


def test_resuming_keeps_any_optimisers_state_and_the_average(tmp_path):
    def fit(stop_at=None, **options):
        module = torch.nn.ParameterList([torch.zeros(3, 2)])

        def loss(step):
            if step == stop_at:
                raise KeyboardInterrupt
            return (module[0] - torch.randn(3, 2, generator=torch.Generator().manual_seed(step))).square().sum()

        train(module, loss, steps=30, learning_rate=0.1, every=5, optimiser=SOAP, **{"average": 0.9} | options)
        return module[0].detach()

    with pytest.raises(KeyboardInterrupt):
        fit(stop_at=17, checkpoint=tmp_path / "checkpoint")
    assert torch.equal(fit(stop_at=3, checkpoint=tmp_path / "checkpoint"), fit())
    assert not torch.equal(fit(average=None), fit())


class Pairs(Dataset):
    def __init__(self):
        self.read = []

    def __len__(self):
        return 1000

    def __getitem__(self, index):
        self.read.append(index)
        clean = moving_picture(2, 16, 16)
        return clean + 0.05 * torch.randn_like(clean), clean


@pytest.mark.parametrize(
    "wrap", [lambda pairs: pairs, lambda pairs: DataLoader(pairs, 2)], ids=["Dataset", "DataLoader"]
)
def test_finetuning_reads_as_it_goes(wrap):
    pairs = Pairs()
    shipped = Restorer.pretrained(preset="fast")
    tuned = finetune(shipped, wrap(pairs), steps=4)
    assert len(pairs.read) == 4
    assert not torch.equal(tuned.network.passing.weight, shipped.network.passing.weight)


@pytest.mark.parametrize("scale", [1, 2])
def test_finetuning_the_best_preset_lowers_its_error(scale):
    clean = moving_picture(2, 16 * scale, 16 * scale)
    damaged = torch.nn.functional.avg_pool2d(clean, scale) + 0.05
    start = tiny_best(realism=0, scale=scale)
    tuned = finetune(start, [(damaged, clean)], steps=8, learning_rate=3e-3)
    assert (tuned(damaged) - clean).square().mean() < 0.8 * (start(damaged) - clean).square().mean()
