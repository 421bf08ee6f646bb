"""LPIPS and DISTS, beside their authors' packages on the same random VGG-16."""

import sys
from pathlib import Path
from types import SimpleNamespace

import DISTS_pytorch
import lpips
import pytest
import torch
import torchvision
from footage import moving_picture
from helpers import seeded
from samples import make_vgg, random_vgg

from pkf_torch import InputError, metrics

TRUTH = moving_picture(3, 35, 50, speed=5)
NOISY = (TRUTH + 0.05 * torch.randn(TRUTH.shape, generator=seeded())).clamp(0, 1)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def distances(tmp_path_factory):
    path = tmp_path_factory.mktemp("vgg") / "vgg.safetensors"
    make_vgg(path)
    return metrics.VggDistances(path)


@pytest.fixture(autouse=True)
def _no_download(monkeypatch):
    monkeypatch.setattr(torchvision.models, "vgg16", lambda **options: SimpleNamespace(features=random_vgg()))


@torch.no_grad()
def test_lpips_and_its_flicker_are_the_authors(distances):
    theirs = lpips.LPIPS(net="vgg", verbose=False)
    found = metrics.Comparison(distances=distances).measure(NOISY, TRUTH)
    assert found["lpips"] == pytest.approx(float(theirs(NOISY, TRUTH, normalize=True).mean()), rel=1e-3)
    ours, true = (theirs(clip[1:], clip[:-1], normalize=True) for clip in (NOISY, TRUTH))
    assert found["feature_flicker"] == pytest.approx(float((ours - true).abs().mean()), rel=1e-2)
    twice = [clip[:2].expand(2, -1, -1, -1, -1) for clip in (NOISY, TRUTH)]
    assert metrics.feature_flicker(*twice, distances=distances) == pytest.approx(
        float((ours - true)[0].abs()), rel=0.02
    )
    assert metrics.lpips(TRUTH[:1], TRUTH[:1], distances=distances) == 0


@torch.no_grad()
def test_dists_is_the_authors(distances, monkeypatch):
    # Their package looks for its weights there.
    monkeypatch.setattr(sys, "prefix", str(Path(DISTS_pytorch.__file__).parent))
    expected = float(DISTS_pytorch.DISTS()(NOISY, TRUTH).mean())
    assert metrics.dists(NOISY, TRUTH, distances=distances) == pytest.approx(expected, rel=1e-3)


def test_grey_is_taken_and_mistakes_are_named(distances, tmp_path):
    grey = [clip[:1, :1] for clip in (NOISY, TRUTH)]
    as_rgb = [clip.expand(-1, 3, -1, -1) for clip in grey]
    assert metrics.lpips(*grey, distances=distances) == metrics.lpips(*as_rgb, distances=distances)
    for shape, cause in (((1, 2, 32, 32), "RGB or grey"), ((1, 3, 8, 32), "16 pixels"), ((1, 3, 4000, 4000), "9 mega")):
        frames = torch.zeros(()).expand(shape)
        with pytest.raises(InputError, match=cause):
            metrics.lpips(frames, frames, distances=distances)
    (tmp_path / "damaged.safetensors").write_text("damaged")
    with pytest.raises(InputError, match="does not hold a VGG-16"):
        metrics.VggDistances(tmp_path / "damaged.safetensors")
