"""The restorer on the kinds of damage that real clips have, and the options that scale it."""

import copy

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded

from pkf_torch import metrics
from pkf_torch.ops.imaging import from_opponent, to_opponent
from pkf_torch.ops.yuv import BT709, from_420, to_420
from pkf_torch.video import Blur, Compression, Downsample, Noise, Restorer, finetune
from pkf_torch.video.files.round_trip import round_trip

PAN = moving_picture(12, 96, 128)
STILL = PAN[:1].expand(26, -1, -1, -1)
every_preset = pytest.mark.parametrize("preset", ["default", "fast"])


def restored(clip, **options):
    return Restorer.pretrained(**{"realism": 0} | options)(clip)


def noisy(clip, level):
    return Noise(level / 255)(clip, generator=seeded())


def field(clip, channels, blur):
    noise = Blur(blur)(torch.randn(len(clip), channels, *clip.shape[2:], generator=seeded(1)))
    return noise / noise.std() / 255


@pytest.mark.parametrize(
    ("codec", "options", "gain"),
    [
        ("mjpeg", {"qmin": "14", "qmax": "14"}, 0.5),
        ("mpeg2video", {"qmin": "14", "qmax": "14"}, 0.3),
        ("h264", {"crf": "36"}, 0.1),
    ],
)
def test_compression_damage_is_lessened(codec, options, gain):
    clean = from_420(*to_420(PAN, BT709), BT709).clamp(0, 1)
    seen = round_trip(clean, codec, options)
    assert metrics.psnr(restored(seen), clean) > metrics.psnr(seen, clean) + gain


@pytest.mark.parametrize(("channels", "blur", "gain"), [(1, 0.8, 3), (3, 1.5, 3)], ids=["grain", "blotches"])
def test_noise_that_is_not_white(channels, blur, gain):
    seen = (PAN + 10 * field(PAN, channels, blur)).clamp(0, 1)
    assert metrics.psnr(restored(seen), PAN) > metrics.psnr(seen, PAN) + gain


def test_chroma_blotches_on_a_still_scene():
    blotches = from_opponent(torch.cat([torch.zeros_like(STILL[:, :1]), 4 * field(STILL, 2, 4)], 1))
    left = restored(noisy(STILL + blotches, 4)) - STILL
    assert (left * blotches)[8:].sum() < 0.5 * blotches[8:].square().sum()


def test_the_jump_at_a_key_frame_is_softened():
    seen = Compression(30, group=12)(noisy(STILL, 6))
    jumps = [clip.diff(dim=0)[[11, 23]].square().mean().sqrt() for clip in (restored(seen), seen)]
    assert jumps[0] < 0.5 * jumps[1]


@every_preset
@pytest.mark.parametrize("missing", ["detect", "planned"])
@pytest.mark.parametrize("order", [[index // 2 for index in range(20)], [0, 1, 2, 3, 3, 4, 5, 6, 7, 7, 8, 9]])
def test_repeated_frames_are_as_if_skipped(preset, missing, order):
    seen = noisy(PAN[:10], 15)
    restorer = Restorer.pretrained(preset=preset, realism=0, missing=missing)
    output, state = restorer.run(seen[order], restorer.initial_state())
    assert_near(output, restorer(seen)[order], 1e-5)
    assert 255 * restorer.noise_level(state) == pytest.approx(15, rel=0.15)


def test_a_held_drawing_keeps_its_grain():
    drawing = (0.5 + 0.3 * (STILL > 0.5) + 5 * field(STILL[:1], 1, 0)).clamp(0, 1)
    assert metrics.psnr(restored(drawing)[-1:], drawing[-1:]) > 43


def test_snow_is_kept_at_a_low_strength():
    flakes = 12 / 255 * (torch.rand(1, 1, 200, 128, generator=seeded()) < 0.05)
    snow = torch.cat([flakes.roll(8 * time, 2)[..., :96, :] for time in range(12)])
    clean = 0.9 * STILL[:12]
    kept = ((restored(clean + snow, strength=0.3) - clean) * snow).sum() / (3 * snow.square().sum())
    assert kept > 0.8


def test_the_error_does_not_follow_the_tiles():
    ramp = torch.linspace(0.3, 0.7, 100).expand(40, 3, 70, 100)
    # The frame's edges have more error for another reason: fewer neighbours.
    error = (restored(noisy(ramp, 25)) - ramp)[4:, :, 8:64, 8:88]
    by_place = error.square().mean((0, 1)).view(7, 8, 10, 8).mean((0, 2)).sqrt()
    assert by_place.max() < 1.2 * by_place.min()


@every_preset
@pytest.mark.parametrize("missing", ["detect", "planned"])
def test_a_wild_value_is_named_and_the_stream_recovers(preset, missing, recwarn):
    seen = noisy(PAN, 15)
    wild = seen.clone()
    wild[2, 0, 5, 5] = 1e10
    output = restored(wild, preset=preset, missing=missing)
    assert any("far outside" in str(warning.message) for warning in recwarn) == (missing == "detect")
    assert metrics.psnr(output[-3:], restored(seen, preset=preset)[-3:]) > 45


def test_frames_from_minus_one_to_one_are_refused_and_unclipped_noise_is_not():
    with pytest.raises(ValueError, match="far outside"):
        restored(2 * PAN[:1] - 1)
    assert restored(1 + 0.4 * torch.randn(1, 3, 33, 33)).mean() > 0.8


@every_preset
def test_strength_scales_what_is_taken(preset):
    seen = noisy(PAN[:4], 12)
    assert torch.equal(restored(seen, preset=preset, strength=0, realism=1, lookahead=1), seen)
    half, whole, double = (restored(seen, preset=preset, strength=strength) - seen for strength in (0.5, 1, 2))
    assert_near(half, whole / 2, 1e-4)
    assert double.norm() > 1.03 * whole.norm()
    luma_only = to_opponent(restored(0.1 + 0.8 * seen, preset=preset, chroma_strength=0, realism=1) - 0.1 - 0.8 * seen)
    assert luma_only[:, 1:].abs().max() < 1e-5 < luma_only[:, 0].std()
    with pytest.raises(ValueError, match="chroma_strength is -1"):
        Restorer.pretrained(chroma_strength=-1)


@every_preset
def test_looking_ahead_gains_most_at_the_start(preset):
    seen = noisy(PAN, 25)
    causal, ahead = (restored(seen, preset=preset, lookahead=count) for count in (0, 4))
    assert metrics.psnr(ahead[:1], PAN[:1]) > metrics.psnr(causal[:1], PAN[:1]) + 1
    assert metrics.psnr(ahead[4:8], PAN[4:8]) > metrics.psnr(causal[4:8], PAN[4:8]) + 0.2


def test_realism_brings_texture_to_compressed_frames_and_no_blocks():
    clean = from_420(*to_420(PAN, BT709), BT709).clamp(0, 1)
    seen = round_trip(clean, "mpeg2video", {"qmin": "20", "qmax": "20"})
    plain, real = restored(seen), restored(seen, realism=1)

    def blockiness(clip):
        steps = clip.diff().abs()
        return steps[..., 7::8].mean() / steps.mean()

    assert metrics.detail(plain, clean) + 0.05 < metrics.detail(real, clean) < 1.15
    assert blockiness(real) - 1 < (blockiness(seen) - 1) / 2


def test_finetuning_learns_a_users_damage():
    def damaged(clip):
        return (clip + 0.05 * (torch.arange(128) % 4 - 1.5)).clamp(0, 1)

    shipped = Restorer.pretrained(preset="fast", realism=0)
    before = copy.deepcopy(shipped.state_dict())
    shapes = set()

    def loss(output, clean):
        shapes.add(output.shape[1:])
        return (output - clean).abs().mean().log()

    tuned = finetune(shipped, [(damaged(PAN[:8]), PAN[:8])], loss, steps=30, learning_rate=5e-3)
    unseen = PAN[8:].flip(2)
    assert metrics.psnr(tuned(damaged(unseen)), unseen) > metrics.psnr(shipped(damaged(unseen)), unseen) + 2
    assert shapes == {(4, 3, 64, 64)}
    changed = {name.split(".")[1] for name, value in tuned.state_dict().items() if not torch.equal(value, before[name])}
    assert changed == {"noise", "coarse", "fine", "passing"}
    assert all(torch.equal(value, before[name]) for name, value in shipped.state_dict().items())
    assert (tuned.realism, tuned.training) == (0, False)


def test_finetuning_an_enlarger_on_one_picture_and_on_bad_pairs():
    enlarger = Restorer.pretrained(preset="fast", scale=2)
    picture = (255 * PAN[:1]).byte()
    tuned = finetune(enlarger, [(Downsample(2)(picture), picture)], steps=2)
    assert not torch.equal(tuned.upscaler.exit.weight, enlarger.upscaler.exit.weight)
    for pairs, cause in (([], "no pairs"), ([(PAN, PAN)], "at scale 2"), ((PAN, PAN), "not two clips")):
        with pytest.raises(ValueError, match=cause):
            finetune(enlarger, pairs)


def test_looking_ahead_does_not_take_a_repeat_for_detail():
    order = [index // 2 for index in range(12)]
    seen, clean = noisy(PAN[:6], 25)[order], PAN[order]
    assert metrics.psnr(restored(seen, lookahead=2), clean) > metrics.psnr(restored(seen), clean)
