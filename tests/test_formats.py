"""A file that a release saved gives, in every later one, what it gave."""

import copy
import hashlib
import json

import pytest
import torch
from cases import CASES, HERE, clip, state_dict_in
from helpers import assert_near
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import pkf_torch as pkf
from pkf_torch.learning import train
from pkf_torch.video import Restorer, Scene
from pkf_torch.video.models.config import Part, preset_config

# Recording a release again with later code would hide a change, so each folder's contents are fixed here.
CHECKSUMS = {"1": "e461508a7a4d97bc", "2": "37099dafb160a02d", "3": "ad4e092d503fb133"}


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
    loaded = Restorer.from_state_dict(state_dict_in(HERE / "1/fast-state.json"))
    loaded.save(tmp_path / "again")
    again = Restorer.load(tmp_path / "again")
    assert again.preset == "fast"
    assert torch.equal(again(frames), loaded(frames))


def test_a_state_dict_opens_with_its_scene():
    frames = clip(2, 64, 96, speed=0)
    noise = torch.randn(2, 1, 64, 96)
    saved = Restorer.load(HERE / "1/fast-file.safetensors", scene=Scene.load(HERE / "1/scene.safetensors"))
    assert torch.equal(Restorer.from_state_dict(saved.state_dict())(frames, noise=noise), saved(frames, noise=noise))


def test_format_2_tells_a_repeat_by_its_own_noise_level():
    frame = clip(1, 64, 64, level=0)
    frames = torch.cat([frame, frame + 2 / 255 * torch.randn_like(frame)])
    output = Restorer.load(HERE / "2/fast-file.safetensors", sigma=0.1)(frames)
    assert torch.equal(output[0], output[1])


def test_a_scene_cannot_be_swapped_unseen():
    with pytest.raises(AttributeError, match="new restorer"):
        Restorer(preset="fast").scene = Scene.load(HERE / "1/scene.safetensors")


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


def test_loading_some_of_the_weights_keeps_the_limiter():
    restorer = Restorer.pretrained(preset="fast")
    weights = copy.deepcopy(restorer.state_dict())
    first = next(iter(weights))
    restorer.load_state_dict({first: weights[first]}, strict=False)
    assert all(torch.equal(value, weights[name]) for name, value in restorer.state_dict().items())


def test_weights_that_were_saved_without_a_limiter_get_none():
    weights = state_dict_in(HERE / "3/default-state.json")
    frames = clip(2, 48, 64).mean(1, keepdim=True).expand(-1, 3, -1, -1)
    restorer = Restorer.pretrained(scale=2, blur=1)
    restorer.load_state_dict(weights)
    assert_near(restorer(frames), Restorer.from_state_dict(weights, scale=2, blur=1)(frames), 1e-6)
