"""The fused kernels give what the torch code gives."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, needs_kernels, seeded
from hypothesis import given, strategies

from pkf_torch.benchmark.operations import Operations
from pkf_torch.ops.convolution import Convolution
from pkf_torch.ops.tiles import cosine_tiles
from pkf_torch.video import Noise, Restorer
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.formats import samples_of
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Origin, Sampling
from pkf_torch.video.files.siting import CENTRE, LEFT

pytestmark = needs_kernels
counts = strategies.integers


@given(strategies.sampled_from([8, 16]), counts(1, 2), counts(1, 3), counts(1, 4), counts(1, 70))
def test_the_transforms_at_any_size(size, batch, channels, rows, columns):
    tiles, exact = cosine_tiles(size), cosine_tiles(size).double()
    pictures = torch.randn(batch, channels, rows * size // 2, columns * size // 2)
    spectra = tiles.analyse(pictures)
    assert_near(spectra, exact.analyse(pictures.double()), 1e-5)
    spectra = torch.randn_like(spectra)
    assert_near(tiles.synthesise(spectra), exact.synthesise(spectra.double()), 1e-5)


@given(counts(1, 3), counts(1, 5), counts(1, 2), counts(1, 19), counts(1, 70))
def test_the_convolution_at_any_size(batch, inputs, outputs, height, width):
    layer = Convolution(8 * inputs, 32 * outputs).requires_grad_(False)
    pictures = torch.randn(batch, 8 * inputs, height, width)
    with Operations() as operations:
        fused = layer(pictures)
    assert operations.counts["convolution"] == 0
    with Operations() as operations:
        assert_near(fused, layer.double()(pictures.double()), 3e-5)
    assert operations.counts["convolution"] == 1


# In float32 the default preset is itself 3e-5 from its result in float64.
@pytest.mark.parametrize(
    ("preset", "tolerance", "replaced"), [("default", 5e-5, "convolution"), ("fast", 1e-5, "exp2_")]
)
@pytest.mark.parametrize("realism", [0, 1])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_stream_is_restored_alike(preset, tolerance, replaced, realism, threads, monkeypatch):
    clean = 1.5 * moving_picture(6, 75, 301) - 0.2
    clips = Noise(0.08)(torch.stack([clean, clean.flip(2)]).clamp(0, 1), generator=seeded())
    restorer = Restorer.pretrained(preset=preset, realism=realism)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    with Operations() as few:
        fused = restorer(clips)
    monkeypatch.setenv("PKF_NATIVE", "0")
    with Operations() as many:
        assert_near(fused, restorer(clips), tolerance)
    assert few.counts[replaced] < many.counts[replaced]
    # Only the default preset has layers of a shape that its kernel does not take.
    if preset == "fast":
        assert few.counts[replaced] == 0


@pytest.mark.parametrize("pixels", ["yuv420p", "yuvj420p", "yuv422p", "yuv411p", "yuv444p", "gray"])
@pytest.mark.parametrize("siting", [LEFT, CENTRE])
@pytest.mark.parametrize("dithered", [False, True])
def test_a_changed_frame_is_written_alike(pixels, siting, dithered, monkeypatch):
    converter, colour = Converter(), Colour(siting=siting)
    clean = moving_picture(1, 38, 52)[0]
    coded = converter.to_frame(Noise(0.2)(clean, generator=seeded()), pixels, colour)
    origin = Origin(coded, converter.to_tensor(coded))

    def written():
        with Operations() as operations:
            frame = converter.to_frame(clean.lerp(origin.picture, 0.9), pixels, colour, origin, Sampling(dithered))
        samples = [torch.tensor(samples_of(plane, frame.format)).flatten() for plane in frame.planes]
        return torch.cat(samples).int(), operations.counts["abs"]

    fused, few = written()
    monkeypatch.setenv("PKF_NATIVE", "0")
    expected, many = written()
    assert few == 0 < many
    assert (fused - expected).abs().max() <= 1
    assert (fused != expected).float().mean() < 0.002
