"""A file that a release saved gives, in every later one, what it gave."""

import hashlib
import json
import shutil

import pytest
import torch
from cases import CASES, HERE, clip
from helpers import assert_near
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import pkf_torch as pkf
from pkf_torch.learning import train
from pkf_torch.statespace.examples import oscillator
from pkf_torch.video import DynamicTexture, Restorer, Scene
from pkf_torch.video.networks.config import Part, preset_config

FILES = HERE
# Recording a release again with later code would hide a change, so each folder's contents are fixed here.
CHECKSUMS = {"1": "39955220786bc898", "2": "9aeea008d5d215e5"}


@pytest.mark.parametrize("version", CHECKSUMS)
def test_the_record_of_a_release_is_as_it_was_made(version):
    contents = b"".join(path.read_bytes() for path in sorted((HERE / version).iterdir()))
    assert hashlib.sha256(contents).hexdigest()[:16] == CHECKSUMS[version]


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for version in CHECKSUMS for name in CASES if CASES[name].since <= int(version)],
)
def test_a_saved_file_gives_what_it_gave(version, name):
    case = CASES[name]
    expected = load_file(HERE / version / "outputs.safetensors")[name]
    found = case.use(HERE / version / case.file).detach()
    assert_near(found, expected, 1e-3)
    assert (found - expected).square().mean().sqrt() < 3e-5 * expected.abs().max()


def test_an_old_restorer_is_saved_again_as_itself(tmp_path):
    frames = clip(2, 64, 64)
    loaded = Restorer.from_state_dict(torch.load(HERE / "1/fast-state.pt"))
    loaded.save(tmp_path / "again")
    again = Restorer.load(tmp_path / "again")
    assert again.preset == "fast"
    assert torch.equal(again(frames), loaded(frames))


def test_a_state_dict_opens_with_its_scene():
    frames = clip(2, 96, 128, speed=0)
    noise = torch.randn(2, 1, 96, 128)
    saved = Restorer.load(HERE / "1/fast-file.safetensors", scene=Scene.load(HERE / "1/scene.safetensors"))
    assert torch.equal(Restorer.from_state_dict(saved.state_dict())(frames, noise=noise), saved(frames, noise=noise))


def test_a_state_dict_of_no_preset_is_refused():
    with pytest.raises(pkf.InputError, match="prefix"):
        Restorer.from_state_dict(torch.nn.Sequential(Restorer(preset="fast")).state_dict())


def test_a_very_wide_network_opens(tmp_path):
    config = preset_config("fast")
    wide = config._replace(parts={**config.parts, "smoother": Part("smoother", {"width": 1100, "bands": 12})})
    Restorer(preset=wide).save(tmp_path / "wide")
    assert Restorer.load(tmp_path / "wide").config == wide


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": "from the future"}, "upgrade"),
        ({"sizes": {"width": 10**6, "bands": 6}}, "damaged"),
        ({"sizes": {"width": 12, "bands": 6}}, "damaged"),
        ({"sizes": {"colour": 3}}, "damaged"),
        ({"sizes": None}, "damaged"),
    ],
)
def test_a_file_with_a_part_that_cannot_be_built(tmp_path, change, cause):
    path = tmp_path / "restorer"
    Restorer(preset="fast").save(path)
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["pkf_torch"])
    header["settings"]["parts"]["network"] |= change
    save_file(load_file(path), tmp_path / "changed", {"pkf_torch": json.dumps(header)})
    with pytest.raises(ValueError, match=cause):
        Restorer.load(tmp_path / "changed")


def test_a_checkpoint_of_another_network_is_named_as_such():
    module = torch.nn.Linear(2, 2)
    with pytest.raises(ValueError, match="another network"):
        train(module, None, steps=20, learning_rate=0.1, checkpoint=HERE / "1/checkpoint.safetensors")


def resumed_weights(path):
    module = torch.nn.ParameterList([torch.zeros(2)])
    train(
        module, lambda step: (module[0] - 1).square().sum(), steps=3, learning_rate=0.1, checkpoint=path, progress=False
    )
    return module[0].detach()


def planned_errors(path):
    filter = pkf.RecursivePerceptualFilter(oscillator(), horizon=8, iterations=1)
    filter.load_plan(path)
    return filter.expected_mse(8)


FRAMES = torch.linspace(0, 400, 3 * 3 * 16 * 16).sin().view(3, 3, 16, 16) / 4 + 0.5
USES = {
    "texture": lambda path: DynamicTexture.load(path).decode(torch.ones(2)),
    "restorer": lambda path: Restorer.load(path, scale=2)(FRAMES),
    "fast-restorer": lambda path: Restorer.load(path)(FRAMES),
    "scene": lambda path: Restorer.load(FILES / "restorer-1.safetensors", scene=Scene.load(path))(
        FRAMES * torch.nan, noise=FRAMES[:, :1] - 0.5
    ),
    "plan": planned_errors,
    "checkpoint": resumed_weights,
}


@pytest.mark.filterwarnings("ignore:.*finished training")
@pytest.mark.parametrize("kind", USES)
def test_a_small_file_of_format_1_gives_what_it_gave(kind, tmp_path):
    path = shutil.copy(FILES / f"{kind}-1.safetensors", tmp_path)
    assert_near(USES[kind](path), load_file(FILES / "expected-1.safetensors")[kind], 1e-3)
