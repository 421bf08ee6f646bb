"""The fused kernels give what the torch code gives."""

import copy
from unittest import mock

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, needs_kernels, seeded
from hypothesis import given, settings, strategies
from torch import nn

from pkf_torch import native
from pkf_torch.benchmark.operations import Operations
from pkf_torch.ops import convolution, flow, imaging, motion
from pkf_torch.ops.clipping import clipped_level, unclip
from pkf_torch.ops.convolution import Convolution, convolve_points
from pkf_torch.ops.tiles import cosine_tiles, fourier_tiles
from pkf_torch.runtime.records import map_tensors, tensors_in
from pkf_torch.video import Noise, Restorer
from pkf_torch.video.cadence import evidence as cadence
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.formats import samples_of
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Origin, Sampling
from pkf_torch.video.files.siting import CENTRE, LEFT
from pkf_torch.video.models.process_noise import ProcessNoise
from pkf_torch.video.models.recurrent.state import gated_update, warp_folded
from pkf_torch.video.models.spectral.cosine import CosineStage
from pkf_torch.video.models.spectral.damage import DamageEstimator
from pkf_torch.video.models.spectral.detail import DetailEvidence, DetailNetwork
from pkf_torch.video.models.spectral.fourier_filter import KalmanStage
from pkf_torch.video.models.spectral.profile import ProfileLayout, mean_brightness_weights
from pkf_torch.video.models.spectral.refiner import Refiner
from pkf_torch.video.models.spectral.tile_layers import TileEncoder

pytestmark = needs_kernels
counts = strategies.integers
among = strategies.sampled_from
shapes = strategies.tuples(counts(1, 2), counts(1, 4), counts(1, 60), counts(1, 70))
few = settings(max_examples=12)


def doubled(tensor):
    return tensor.double() if tensor.is_floating_point() else tensor


def assert_fused_alike(kernels, function, *arguments, tolerance=1e-5, **options):
    """These kernels run, on one thread and on three, and give what torch gives in float64."""
    exact = copy.deepcopy(function).double() if isinstance(function, nn.Module) else function
    with torch.no_grad():
        expected = exact(*map_tensors(doubled, arguments), **map_tensors(doubled, options))
        for threads in (1, 3):
            with (
                mock.patch.object(native, "call", wraps=native.call) as call,
                mock.patch.object(torch, "get_num_threads", return_value=threads),
                mock.patch.object(native.choice, "constant", return_value=1),
            ):
                found = function(*arguments, **options)
            assert {each.args[0] for each in call.call_args_list} >= set(kernels.split())
            for ours, theirs in zip(tensors_in(found), tensors_in(expected), strict=True):
                torch.testing.assert_close(ours.double(), theirs, atol=tolerance, rtol=tolerance, equal_nan=True)


def shaken(module):
    """Many layers start at zero, and would hide a fault."""
    for parameter in module.requires_grad_(False).parameters():
        parameter.add_(torch.randn_like(parameter) * 0.3 / parameter[0].numel() ** 0.5)
    return module


@few
@given(shapes)
def test_mixing_the_channels(shape):
    assert_fused_alike("mix_channels", imaging.mix_channels, torch.randn(3, 3).T, torch.rand(shape[0], 3, *shape[2:]))


@few
@given(shapes.filter(lambda shape: min(shape[2:]) >= 8))
def test_passes_over_pixels(shape):
    pictures = 1.2 * torch.rand(shape[0], 3, *shape[2:]) - 0.1
    assert_fused_alike("channel_mean", imaging.channel_mean, pictures)
    assert_fused_alike("mean_square_change", imaging.mean_square_change, pictures, pictures.flip(1), 8)
    assert_fused_alike("mean_brightness_weights", mean_brightness_weights, pictures[:, :1])
    for view in (pictures[..., :-3, :-2], pictures.mT):
        assert_fused_alike("unclip", unclip, view, torch.rand(shape[0], 5) / 5 + 0.01)


@pytest.mark.parametrize(("sparsity", "uses_motion"), [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize(("size", "most_blocks"), [((8, 8), 100), ((40, 56), 100), ((72, 104), 40)])
def test_the_estimate_of_the_damage(sparsity, uses_motion, size, most_blocks):
    estimator = shaken(DamageEstimator(most_blocks, 16, sparsity=sparsity, uses_motion=uses_motion))
    frames = Noise(0.05)(moving_picture(4, *size), generator=seeded())
    kernels = "block_spectra damage_features decode_blocks pool_blocks" + " encode_blocks" * (sparsity or uses_motion)
    assert_fused_alike(kernels, estimator, frames[:2], None, tolerance=1e-4)
    state = estimator(frames[:2], None)[1]
    absent = torch.zeros_like(frames[:2], dtype=torch.bool)
    absent[0, :, 10:20] = absent[1] = True
    for hidden in (None, absent):
        moved = frames[1:3].mean(1, keepdim=True)
        assert_fused_alike(kernels, estimator, frames[2:], state, hidden, moved, tolerance=1e-4)


@given(shapes, counts(0, 8))
def test_blur(shape, times):
    assert_fused_alike("blur", imaging.blur, torch.rand(shape), times)


@given(shapes.filter(lambda shape: min(shape[2:]) >= 4), among([2, 4]))
def test_downsample(shape, factor):
    assert_fused_alike("downsample", imaging.downsample, torch.rand(shape), factor)


@given(shapes, counts(1, 150), counts(1, 150), among(["bilinear", "bicubic"]))
def test_upsample(shape, height, width, mode):
    assert_fused_alike("upsample", imaging.upsample, torch.rand(shape).mT, (height, width), mode)


def test_upsampling_to_the_same_size_spreads_no_nan():
    pictures = torch.rand(1, 1, 5, 6)
    pictures[..., 2, 3] = torch.nan
    assert_fused_alike("upsample", imaging.upsample, pictures, (5, 6))


@pytest.mark.parametrize("sizes", [{"bands": 300, "width": 8}, {"bands": 9, "width": 600}])
def test_a_filter_beyond_the_kernels_limits_is_left_to_torch(sizes):
    stage = KalmanStage(ProfileLayout(), tile=8, chroma_reach=4, scale=1, **sizes).requires_grad_(False)
    pictures, profile = torch.rand(1, 3, 8, 8), torch.zeros(1, 5, ProfileLayout.columns)
    assert stage(pictures, pictures, pictures / 2, pictures[:, :1], profile, None)[0].isfinite().all()


@few
@given(shapes)
def test_quadruple(shape):
    assert_fused_alike("upsample", imaging.quadruple, torch.rand(shape))


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@given(shapes, counts(1, 20), counts(1, 20), among([0, 0.01, 0.1]), among([0, 0.2, -3]))
def test_warp(mode, shape, rows, columns, unevenness, drift):
    field = drift + unevenness * torch.randn(shape[0], 2, rows, columns)
    assert_fused_alike("warp", motion.warp, torch.rand(shape), field, mode)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_a_warp_spreads_nan_no_further_and_survives_wild_motion(mode):
    pictures = torch.rand(1, 2, 40, 64)
    pictures[0, 1, 20, 30] = torch.nan
    assert_fused_alike("warp", motion.warp, pictures, 0.01 * torch.randn(1, 2, 5, 8), mode)
    wild = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30, -1e30, 0]).view(1, 2, 1, 3)
    assert motion.warp(pictures[:, :1], wild, mode).isfinite().all()


@pytest.mark.parametrize(("channels", "block", "size"), [(1, 4, (72, 112)), (3, 2, (67, 91)), (2, 3, (40, 45))])
@pytest.mark.parametrize(("full_size", "steps"), [(True, 1), (False, 2)])
def test_the_search_for_motion(channels, block, size, full_size, steps):
    frames = moving_picture(3, *size, speed=3)[:, :channels]
    search = motion.MotionSearch(3, 8, block, 6.0, 0.7, full_size, steps)
    noise_var = torch.tensor([1e-4, 1e-3]).view(2, 1, 1, 1)
    assert_fused_alike("lucas_kanade", motion.estimate_motion, frames[:2], 0.05 + frames[1:], noise_var, search)


def test_the_motion_between_any_pictures():
    frames = 40 * moving_picture(3, 45, 77, speed=2)[:, :2] + 7
    frames[0] = 0
    assert_fused_alike("standardise lucas_kanade", motion.motion_between, frames[:2], 1.3 * frames[1:])


def test_the_motion_to_a_small_picture():
    frames = moving_picture(3, 48, 76)[:, :1]
    arguments = (torch.zeros(2, 2, 3, 4), frames[:2], imaging.downsample(frames[1:], 2))
    assert_fused_alike("slopes block_products motion_step", motion.refined_motion, *arguments)


@given(among([(8, 4), (16, 8), (16, 3)]), counts(1, 2), counts(1, 3), counts(2, 9), counts(2, 20))
def test_the_fourier_transforms(kind, batch, channels, rows, columns):
    tiles = {torch.float32: fourier_tiles(*kind), torch.float64: fourier_tiles(*kind).double()}
    pictures = torch.randn(batch, channels, rows * kind[0] // 2, columns * kind[0] // 2)
    assert_fused_alike("fourier_analyse", lambda values: tiles[values.dtype].analyse(values), pictures)
    spectra = torch.randn_like(tiles[torch.float32].analyse(pictures))
    assert_fused_alike("fourier_synthesise", lambda values: tiles[values.dtype].synthesise(values), spectra)


@few
@given(among([(8, 4), (16, 3)]), strategies.booleans(), counts(1, 2), counts(1, 4), counts(1, 9))
def test_the_fourier_filter(kind, local, batch, rows, columns):
    sizes = {"tile": kind[0], "chroma_reach": kind[1], "scale": 1, "bands": 9, "width": 14}
    stage = shaken(KalmanStage(ProfileLayout(), **sizes, local=local, clues=1))
    profile = torch.randn(batch, 5, ProfileLayout.columns) / 2 - 5
    state = None
    for _ in range(2):
        pictures = 0.07 * torch.randn(3, batch, 3, 16 * rows, 16 * columns)
        arguments = (*pictures, torch.rand(batch, 1, 4, 4), profile, state, [torch.rand(batch, 1, 3, 3)])
        kernels = "profile_in_tiles fourier_pool fourier_update" + " less_backdrop assemble" * (kind[1] == 3)
        assert_fused_alike(kernels, stage, *arguments, perceptual=True, tolerance=3e-5)
        picture, state, _ = stage(*arguments)
        assert torch.equal(picture, stage(*arguments, perceptual=True)[0])


@few
@given(counts(1, 2), counts(1, 12), counts(1, 25), counts(3, 40), counts(1, 3))
def test_the_tile_encoder(batch, rows, columns, width, reach):
    encoder, grid = shaken(TileEncoder(7, width, reach)), torch.Size((batch, rows, columns))
    memory = torch.randn(encoder.remembered, *grid)
    assert_fused_alike("share_context remember", encoder, [torch.randn(7, grid.numel())], grid, memory)


@few
@given(counts(1, 2), counts(1, 4), counts(1, 5), among([None, 5]))
def test_the_refiner(batch, rows, columns, width):
    refiner = shaken(Refiner(8, 40, views=1, blocks=1, summary_width=width))
    estimate, observation, view = torch.rand(3, batch, 3, 16 * rows, 16 * columns)
    summary = width and torch.randn(batch, 2 * rows + 1, 2 * columns + 1, width)
    kernels = "refiner_inputs convolve_down convolve convolve_up refiner_output" + " project" * bool(width)
    level = torch.rand(batch, 1, 1, 1) / 10 + 0.05
    assert_fused_alike(kernels, refiner, estimate, observation, [view], level, summary, tolerance=3e-5)


@given(counts(1, 2), among([3, 8, 20, 24, 32, 64]), among([1, 8, 20, 32, 40, 64]), counts(1, 19), counts(1, 40))
def test_a_convolution_with_what_follows_it(batch, inputs, outputs, height, width):
    pictures, added = (torch.randn(batch, channels, height, width) for channels in (inputs, outputs))
    # Otherwise a picture of a few pixels is left to torch.
    with mock.patch.object(convolution, "_WEIGHTS_TO_A_PLACE", inputs * outputs):
        assert_fused_alike("convolve", Convolution(inputs, outputs), pictures, leak=0.1, added=added, tolerance=3e-5)


@pytest.mark.parametrize(("inputs", "outputs"), [(8, 8), (24, 8), (16, 16)])
def test_the_narrow_convolutions(inputs, outputs):
    assert_fused_alike("convolve", Convolution(inputs, outputs), torch.randn(2, inputs, 21, 83), tolerance=3e-5)


@few
@given(among([(8, 3), (16, 1)]), counts(1, 2), counts(2, 4), counts(8, 21))
def test_the_cosine_filter(kind, batch, rows, columns):
    tile, channels = kind
    stage = shaken(CosineStage(ProfileLayout(), tile=tile, channels=channels, scale=1, bands=7, width=14))
    profile = torch.randn(batch, 5, ProfileLayout.columns) / 2 - 5
    state = None
    for _ in range(2):
        pictures = 0.07 * torch.randn(batch, channels, rows * tile // 2, columns * tile // 2)
        arguments = (pictures, torch.rand(batch, 1, 4, 4), profile, state)
        kernels = "cosine_analyse cosine_pool cosine_update cosine_synthesise"
        assert_fused_alike(kernels, stage, *arguments, perceptual=True, tolerance=3e-5)
        state = stage(*arguments)[1]


def test_a_cosine_filter_of_more_bands_than_its_kernel_pools_is_left_to_torch():
    stage = shaken(CosineStage(ProfileLayout(), tile=16, channels=1, scale=1, bands=90, width=14))
    profile = torch.randn(1, 5, ProfileLayout.columns) / 2 - 5
    arguments = (0.07 * torch.randn(1, 1, 16, 72), torch.rand(1, 1, 4, 4), profile, None)
    assert_fused_alike("cosine_analyse", stage, *arguments, perceptual=True, tolerance=3e-5)


@few
@given(counts(1, 300), among([0.003, 0.03, 0.3]))
def test_clipping_near_black_and_white_and_far_from_them(width, level):
    ramps = torch.linspace(-0.1, 1.1, 2 * 3 * 9 * width).view(2, 3, 9, width)
    levels = level * (0.5 + torch.rand(2, 5))
    assert_fused_alike("unclip", unclip, ramps, levels, tolerance=2e-6)
    assert_fused_alike("unclip", unclip, ramps, levels * torch.tensor([[1], [torch.nan]]))
    for frames in (ramps, ramps.clamp(0, 1), ramps.clamp_min(0).flip(2).mT):
        assert_fused_alike("clipped_level", clipped_level, frames, levels)


@few
@given(shapes, among([0.01, 1]))
def test_refining_a_dense_flow(shape, spread):
    batch, _, height, width = shape
    vectors = spread * torch.randn(batch, 2, height, width)
    assert_fused_alike("flow_inside", flow.inside, vectors)
    dx, dy, change = torch.randn(3, batch, 1, height, width) / 3
    sums = torch.cat([dx * dx, dx * dy, dy * dy, dx * change, dy * change], 1)
    assert_fused_alike("relax_flow", flow._relaxed, vectors, sums, tolerance=1e-4)


@few
@given(counts(0, 10**7), counts(1, 600), counts(1, 1200), counts(1, 2))
def test_the_process_noise(number, height, width, channels):
    numbers = torch.tensor([number, 3])
    assert_fused_alike("tile_table", ProcessNoise(), numbers, height, width, channels, tolerance=0)


@few
@given(counts(20, 70), counts(16, 2300), among([torch.uint8, torch.float32]))
def test_the_evidence_of_cadence(height, width, dtype):
    lumas = (255 * torch.rand(2, height, width + 5)).to(dtype).numpy()[..., :width]

    def measured():
        with mock.patch.object(native, "call", wraps=native.call) as call:
            planes = [cadence.fields_of(luma).planes for luma in lumas]
            return [*planes, *cadence._energies(*planes)], call.call_count

    fused, calls = measured()
    with mock.patch.dict("os.environ", PKF_NATIVE="0"):
        expected, no_calls = measured()
    assert (calls, no_calls) == (3, 0)
    torch.testing.assert_close(fused, expected, atol=1e-3, rtol=1e-4)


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
    with Operations() as operations, mock.patch.object(convolution, "_WEIGHTS_TO_A_PLACE", layer.weight.numel()):
        fused = layer(pictures)
    assert operations.counts["convolution"] == 0
    with Operations() as operations:
        assert_near(fused, layer.double()(pictures.double()), 3e-5)
    assert operations.counts["convolution"] == 1


@pytest.mark.parametrize(("inputs", "outputs"), [(32, 64), (64, 32)])
def test_the_convolutions_gradients(inputs, outputs):
    layer = Convolution(inputs, outputs)
    pictures = torch.randn(2, inputs, 7, 9)
    weights = torch.randn(2, outputs, 7, 9)

    def gradients(layer, pictures):
        loss = (layer(pictures.requires_grad_()) * weights).sum()
        return torch.autograd.grad(loss, [pictures, layer.weight, layer.bias])

    with Operations() as operations:
        fused = gradients(layer, pictures.clone())
    assert operations.counts["convolution"] == 0
    for found, expected in zip(fused, gradients(layer.double(), pictures.double()), strict=True):
        assert_near(found, expected, 3e-5)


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
    with Operations() as some:
        fused = restorer(clips)
    monkeypatch.setenv("PKF_NATIVE", "0")
    with Operations() as many:
        assert_near(fused, restorer(clips), tolerance)
    assert some.counts[replaced] == 0 < many.counts[replaced]


@pytest.mark.parametrize(
    "pixels", ["yuv420p", "yuvj420p", "yuv422p", "yuv411p", "yuv410p", "yuv444p", "yuv420p10le", "gray"]
)
@pytest.mark.parametrize("siting", [LEFT, CENTRE])
@pytest.mark.parametrize("dithered", [False, True])
def test_a_changed_frame_is_written_alike(pixels, siting, dithered, monkeypatch):
    converter, colour = Converter(), Colour(siting=siting)
    clean = moving_picture(1, 36, 52)[0]
    coded = converter.to_frame(Noise(0.2)(clean, generator=seeded()), pixels, colour)
    origin = Origin(coded, converter.to_tensor(coded))

    def written():
        changed = 1.1 * clean.lerp(origin.picture, 0.9) - 0.05
        with Operations() as operations:
            frame = converter.to_frame(changed, pixels, colour, origin, Sampling(dithered))
        samples = [torch.tensor(samples_of(plane, frame.format)).int().flatten() for plane in frame.planes]
        return torch.cat(samples).int(), operations.counts["abs"]

    fused, some = written()
    monkeypatch.setenv("PKF_NATIVE", "0")
    expected, many = written()
    assert some == 0 < many
    assert (fused - expected).abs().max() <= 1
    assert (fused != expected).float().mean() < 0.002


@few
@given(shapes, among([1, 4]), strategies.booleans())
def test_realisms_network(shape, scale, is_first):
    batch, _, height, width = shape
    luma, removed, noise, predicted = 0.05 * torch.randn(4, batch, 1, height, width)
    colours, change = torch.rand(batch, 4, -(-height // 2), -(-width // 2)).split(3, 1)
    past = {"predicted": None, "change": None} if is_first else {"predicted": predicted, "change": change - 0.5}
    evidence = DetailEvidence(luma, removed, noise, colours=colours, levels=0.1 * torch.rand(batch, 3) + 1e-3, **past)
    assert_fused_alike("detail_inputs detail_offset", shaken(DetailNetwork(scale, 8, 8)), evidence, tolerance=1e-4)


@few
@given(shapes, counts(1, 20), among([8, 24, 32, 72]), strategies.booleans())
def test_a_convolution_of_single_points(shape, inputs, outputs, has_more):
    batch, _, height, width = shape
    more = (torch.randn(outputs), torch.randn(batch, outputs, height, width)) if has_more else (None, None)
    pictures, weight = torch.randn(batch, inputs, height, width), torch.randn(outputs, inputs, 1, 1)
    assert_fused_alike("convolve_points", convolve_points, pictures, weight, *more)


@few
@given(shapes, among([0.02, 0.5, 4]))
def test_moving_and_updating_folded_features(shape, spread):
    fine = torch.randn(shape[0], 8 * shape[1], *shape[2:])
    assert_fused_alike("warp_folded", warp_folded, fine, spread * torch.randn(shape[0], 2, 3, 4), tolerance=1e-3)
    assert_fused_alike("gated_update", gated_update, fine, 3 * torch.randn_like(fine.repeat(1, 2, 1, 1)))
