"""Training a restorer from folders, as train/restorer.py does it."""

import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
from footage import make_video, moving_picture, photograph
from pytorch_optimizer import SOAP
from safetensors.torch import load_file
from samples import make_sample
from torch.utils.data import DataLoader, Dataset
from torchvision.utils import save_image

from pkf_torch import InputError
from pkf_torch.learning import train, trainer
from pkf_torch.metrics import VggDistances
from pkf_torch.video import Restorer, finetune
from pkf_torch.video.training import precision, realism
from pkf_torch.video.training.phases import PHASES

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "train/restorer.py"))
TINY = ["network.width=12", "network.channels=8", "network.deep_channels=8", "smoother.width=12", "smoother.channels=8"]
TINY += ["upscaler.width=8", "upscaler.blocks=1", "detail.width=8", "detail.deep_channels=8"]
TINY += ["upscaler.width2=8", "upscaler.blocks2=1", "upscaler.width4=8", "upscaler.blocks4=1"]
TINY += ["upscaler.fuser_blocks=1"]
SMALL = "--crop 64 --clip-length 4 --batch 1 --examples 2 --validation-examples 1 --steps 2 --every 1 --workers 0"
WEIGHTS = {
    "damage": {"network.noise"},
    "kalman": {"network.noise", "network.coarse", "network.fine", "network.refiner"},
    "smoother": {"smoother"},
    "single-frame": {"upscaler.single_frame"},
    "enlarge-2": {"upscaler.by2"},
    "enlarge-4": {"upscaler.by4"},
    **{f"fuse-{scale}": {f"upscaler.fuser{scale}"} for scale in (2, 4)},
    **{f"realism-{scale}": {f"detail.by{scale}"} for scale in (1, 2, 4)},
}


def options(folder, *arguments):
    sizes = [f"--size={size}" for size in TINY]
    return SCRIPT["parse"]([*map(str, arguments), *SMALL.split(), *sizes, "--checkpoints", str(folder / "checkpoints")])


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Examples made by a worker from a still and a clip, which are then gone."""
    folder = tmp_path_factory.mktemp("training")
    for name in ("footage", "validation"):
        (folder / name / "clips").mkdir(parents=True)
        make_video(folder / name / "clips/pan.mkv", moving_picture(6, 128, 128))
    save_image(photograph()[:, :200, :200], folder / "footage/still.png")
    chosen = options(folder, folder / "footage", "--validation", folder / "validation", "--store", folder, "--prepare")
    for chosen.workers, chosen.phases in ((1, ["damage"]), (0, None)):
        SCRIPT["prepare"](chosen)
    for name in ("footage", "validation"):
        shutil.rmtree(folder / name)
    return folder


@pytest.mark.parametrize("phase", PHASES)
def test_a_phase_stops_resumes_and_trains_its_own_weights(phase, store, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    monkeypatch.setattr(precision, "has_bfloat16", lambda device: True)
    monkeypatch.setattr(realism, "VggDistances", lambda: VggDistances(make_sample(store / "vgg.safetensors")))
    monkeypatch.setattr(realism, "_SIDE", 16)
    first = tmp_path / "first"
    chosen = options(tmp_path, "--store", store, "--phases", phase, "--init", first, "-o", tmp_path / "model")
    chosen.preset = "balanced"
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
    after = load_file(tmp_path / f"checkpoints/balanced-{phase}.safetensors")
    after = {key.removeprefix("module/").replace(":", "."): value for key, value in after.items()}
    moved = [name for name, value in load_file(first).items() if not torch.equal(value, after.get(name, value))]
    assert {next((part for part in WEIGHTS[phase] if name.startswith(part)), name) for name in moved} == WEIGHTS[phase]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--seed", 1], "is missing"),
        (["--phases", "smoother"], "would stay random"),
        (["--preset", "fast", "--phases", "enlarge-2"], "has no phase"),
        ([Path(__file__).parents[2] / "docs/figures"], "other footage"),
    ],
)
def test_mistakes_are_named(arguments, cause, store, tmp_path):
    chosen = options(tmp_path, *arguments, "--store", store, "-o", tmp_path / "model")
    chosen.size = []
    with pytest.raises(InputError, match=cause):
        SCRIPT["train"](chosen)
    assert not (tmp_path / "model").exists()


def test_another_run_does_not_write_over_a_model(store, tmp_path):
    (tmp_path / "model").write_text("hours of training")
    with pytest.raises(InputError, match="pass it as --init"):
        SCRIPT["train"](options(tmp_path, "--store", store, "-o", tmp_path / "model"))
    assert (tmp_path / "model").read_text() == "hours of training"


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
