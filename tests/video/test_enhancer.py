"""A user's image model as the source of realism's detail."""

import copy
import os
import sys
from pathlib import Path

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded
from safetensors.torch import save_file
from samples import tiny_enhancer
from torch import nn
from torch.nn import functional

from pkf_torch import InputError, metrics
from pkf_torch.ops.imaging import bicubic, blur, downsample, gaussian_blur
from pkf_torch.video import Noise, Restorer
from pkf_torch.video.enhancer import Enhancer

CLEAN = 0.2 + 0.6 * moving_picture(10, 64, 96, speed=2)
SMALL = downsample(CLEAN, 2)
FORMATS = Path(__file__).parents[1] / "formats"


def fast(**options):
    return Restorer.pretrained(preset="fast", **options)


def sharpening(scale):
    def enhance(pictures):
        large = bicubic(pictures, scale)
        return 3 * large - 2 * blur(large, scale)

    return enhance


def test_its_detail_is_kept_and_its_flicker_and_its_tint_are_not():
    generator = seeded()

    def enhance(pictures):
        large = sharpening(2)(pictures)
        grain = torch.randn(large[:, :1].shape, generator=generator)
        return large + 0.05 * (grain - blur(grain)) + torch.tensor([0.1, 0, -0.1])[:, None, None]

    still = Noise(1 / 255)(SMALL[:1].expand(10, -1, -1, -1), generator=generator)
    alone = enhance(still)[4:]
    plain, output = (fast(enhancer=enhance, realism=realism)(still)[4:] for realism in (0, 1))
    assert output.shape == alone.shape
    assert_near(output.mean((2, 3)), still[4:].mean((2, 3)), 1 / 255)
    assert metrics.detail(plain, alone) < 0.2
    assert metrics.detail(output, alone) > 0.8
    assert metrics.flicker(output, alone) < 0.5


def test_heavy_noise_does_not_come_back_through_it():
    noisy = Noise(25 / 255)(SMALL, generator=seeded())
    plain, output = (fast(enhancer=lambda x: bicubic(x, 2), realism=realism)(noisy) for realism in (0, 1))
    assert metrics.psnr(output, CLEAN) > metrics.psnr(plain, CLEAN) - 0.7


@pytest.mark.parametrize(
    ("own", "asked", "given"), [(1, None, 1), (3, None, 2), (8, None, 4), (4, 1, 1), (1, 4, 4), (3, 4, 4)]
)
def test_any_scale_of_model_sharpens_at_any_scale_of_output(own, asked, given):
    frames = SMALL[:2, :, :21, :27]

    def enhance(pictures):
        large = bicubic(pictures, own)
        return 3 * large - 2 * gaussian_blur(large, 0.7 * own)

    plain, output = (fast(enhancer=enhance, scale=asked, realism=realism)(frames) for realism in (0, 1))
    assert output.shape == (2, 3, 21 * given, 27 * given)
    assert metrics.detail(output, plain) > 1.3


@pytest.mark.parametrize("size", [(9, 11), (321, 40), (350, 700)])
def test_tiles_are_bounded_and_leave_no_seam(size):
    seen = []

    def whole(pictures):
        # Its zero padding would show at a tile's edge.
        return functional.interpolate(functional.avg_pool2d(pictures, 17, 1, 8), scale_factor=2)

    def enhance(pictures):
        seen.append(pictures.shape)
        return whole(pictures)

    picture = torch.rand(1, 3, *size, generator=seeded())
    assert_near(Enhancer(enhance)(picture)[..., :-16, :-16], whole(picture)[..., :-16, :-16], 1e-5)
    assert Enhancer(enhance)(picture.expand(2, -1, -1, -1)).shape == (2, 3, 2 * size[0], 2 * size[1])
    assert all(shape[0] == 1 and max(shape[2:]) <= 320 and shape[2] % 32 == shape[3] % 32 == 0 for shape in seen)


def test_tiles_that_disagree_fade_into_each_other():
    ramp = torch.linspace(0, 1, 900).expand(1, 3, 8, -1)
    levels = Enhancer(lambda tile: tile.mean().expand_as(tile))(ramp)[0, 0, 0]
    assert levels[-1] - levels[0] > 0.5
    assert levels.diff().abs().max() < 0.03


@pytest.mark.parametrize("name", ["model.safetensors", "model.pth"])
def test_a_file_gives_what_its_network_does_and_stays_out_of_the_weights(tmp_path, name):
    network = tiny_enhancer()
    weights = network.state_dict()
    torch.save({"params_ema": weights}, tmp_path / name) if name == "model.pth" else save_file(weights, tmp_path / name)
    before = torch.get_rng_state()
    restorer = fast(enhancer=tmp_path / name)
    assert torch.equal(torch.get_rng_state(), before)
    assert_near(copy.deepcopy(restorer)(SMALL[:3]), fast(enhancer=network)(SMALL[:3]), 1e-5)
    assert fast(enhancer=network).state_dict().keys() == fast().state_dict().keys()
    assert not fast(enhancer=network)(SMALL[:2]).requires_grad


def test_a_grey_model_adds_no_colour(tmp_path):
    save_file(tiny_enhancer(channels=1).state_dict(), tmp_path / "grey.safetensors")
    plain, output = (fast(enhancer=tmp_path / "grey.safetensors", realism=realism)(SMALL[:3]) for realism in (0, 1))
    assert (output - plain).std() > 0.01
    assert (output - plain).std(1).median() < 1e-6


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.filterwarnings("ignore")
def test_files_that_are_not_plain_weights_are_refused_unrun(tmp_path):
    torch.save({"params": Trap(tmp_path / "ran")}, tmp_path / "code.pth")
    torch.jit.trace(tiny_enhancer(), SMALL[:1]).save(tmp_path / "script.pt")
    (tmp_path / "text.safetensors").write_text("not found")
    torch.save([1, 2], tmp_path / "list.pth")
    fast().save(tmp_path / "ours.safetensors")
    save_file(tiny_enhancer(channels=4).state_dict(), tmp_path / "rgba.safetensors")
    torch.save(tiny_enhancer().state_dict(), tmp_path / "new.pth", pickle_protocol=4)
    save_file({name: 50 * part for name, part in tiny_enhancer().state_dict().items()}, tmp_path / "wild.safetensors")
    for name, cause in {
        "new.pth": "newer pickle protocol",
        "wild.safetensors": "must restore or enlarge",
        "code.pth": "holds more than weights",
        "script.pt": "TorchScript",
        "text.safetensors": "is damaged",
        "list.pth": "no image model",
        "ours.safetensors": "goes with --model",
        "rgba.safetensors": "turns 4 channels into 4",
    }.items():
        with pytest.raises(InputError, match=cause):
            Enhancer(tmp_path / name).scale()
    assert not (tmp_path / "ran").exists()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "spandrel", None)
    with pytest.raises(InputError, match=r"pkf-torch\[enhancer\]"):
        Enhancer(__file__)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: x[:, :1], "keep the channels"),
        (lambda x: x[..., 2:-2, 2:-2], "one whole number"),
        (lambda x: (x, x), "gave a tuple"),
        (lambda x: 255 * x, r"values in \[0, 1\]"),
        (lambda x: 2 * x - 1, "for mid grey"),
        (lambda x: x * torch.nan, "not finite"),
        (lambda x: 1 - x, "unlike the picture"),
        (lambda x: x.mean().expand_as(x), "unlike the picture"),
        (torch.rand_like, "unlike the picture"),
    ],
)
def test_a_callable_that_gives_no_picture_is_named(model, cause):
    with pytest.raises(InputError, match=cause):
        fast(enhancer=model)
    with pytest.raises(InputError, match=cause):
        fast(enhancer=model, scale=2)(SMALL[:1])


def test_a_frame_that_the_model_spoils_spoils_no_other():
    calls = []

    def enhance(pictures):
        calls.append(None)
        return pictures.mul_(torch.nan if len(calls) == 3 else 1)

    frames = SMALL[:5].clone()
    assert metrics.psnr(fast(enhancer=enhance)(frames), SMALL[:5]) > 45
    assert torch.equal(frames, SMALL[:5])


def test_it_is_not_run_at_realism_0_nor_on_a_repeated_frame():
    calls = []
    restorer = Restorer.pretrained(enhancer=lambda x: calls.append(None) or x, realism=0)
    calls.clear()
    restorer(SMALL[:2])
    assert not calls
    restorer.realism = 1
    restorer(SMALL[[0, 0, 1, 1]])
    assert len(calls) == 2


@pytest.mark.parametrize("version", [1, 2])
def test_it_takes_the_place_of_an_older_files_own_realism(version):
    path = FORMATS / f"{version}/default-file.safetensors"
    noisy = Noise(0.08)(SMALL[:3], generator=seeded())
    plain = Restorer.load(path, scale=2, realism=0)(noisy)
    assert not torch.equal(Restorer.load(path, scale=2)(noisy), plain)
    # What is not finite adds nothing.
    nothing = lambda x: bicubic(x, 2) * (1 if x.shape[2] == 64 else torch.nan)  # noqa: E731
    assert_near(Restorer.load(path, enhancer=nothing)(noisy), plain, 1e-6)


def test_a_module_follows_the_frames_device_and_keeps_its_precision():
    network = nn.Conv2d(3, 3, 1, bias=False).double()
    nn.init.dirac_(network.weight)
    restorer = fast(enhancer=network, missing="planned")
    assert restorer(SMALL[:2]).dtype == torch.float32
    assert restorer.to("meta")(SMALL[:2].to("meta")).is_meta
    assert network.weight.is_meta
    assert network.weight.dtype == torch.float64


@pytest.mark.parametrize("scale", [1, 2])
def test_the_picture_beneath_it_still_gains_from_looking_ahead(scale):
    noisy = Noise(0.1)(SMALL[:5, :, :16, :16], generator=seeded())
    plain = Restorer.pretrained(lookahead=4, scale=scale, realism=0)(noisy)
    assert_near(Restorer.pretrained(lookahead=4, enhancer=sharpening(scale), realism=1e-4)(noisy), plain, 1e-3)
