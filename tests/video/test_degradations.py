"""Every degradation streams, batches and takes bytes."""

import pytest
import torch
from footage import moving_picture
from helpers import assert_near, seeded

from pkf_torch.metrics import psnr
from pkf_torch.video import Blur, Compose, Compression, Degradation, Downsample, DropFrames, Luma, Mask, Noise

BYTES = (255 * torch.stack([moving_picture(9, 19, 26), moving_picture(9, 19, 26, speed=5).flip(-1)])).round().byte()
CLIPS = BYTES / 255


class Invert(Degradation):
    """A user's own, which defines only `forward`."""

    def forward(self, frames, *, generator=None):
        return 1 - frames


EVERY = {
    "blur": Blur(1.2),
    "downsample": Downsample(3),
    "luma": Luma(),
    "mask": Mask(torch.eye(19, 26)),
    "drop": DropFrames([2, 7]),
    "noise": Noise(0.1, shot=0.5),
    "compression": Compression(24, group=4),
    "own": Compose(Invert(), Luma()),
    "chain": Compose(DropFrames([5]), Noise(0.05), Compression(20, group=3), DropFrames([1]), Downsample(2)),
    "two noises": Compose(Noise(0.05), Blur(1), Noise(0.02)),
    "two codecs": Compose(Compression(30, group=4), Compose(Luma(), Compression(20, group=2)), Noise(0.02)),
}
every = pytest.mark.parametrize("name", EVERY)


def assert_same(actual, expected):
    assert torch.equal(actual.isnan(), expected.isnan())
    assert_near(actual.nan_to_num(), expected.nan_to_num(), 1e-6)


@every
@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize("length", [2, 9])
def test_a_stream_gives_what_the_whole_clip_does(name, size, length):
    degradation, clips = EVERY[name], CLIPS[:, :length]
    state, generator, outputs = degradation.initial_state((2,)), seeded(), []
    for chunk in clips.split(size, 1):
        output, state = degradation.run(chunk, state, generator=generator)
        assert output.shape[1] == chunk.shape[1]
        outputs.append(output)
    streamed = torch.cat([*outputs, degradation.flush(state)], 1)[:, -length:]
    assert_same(streamed, degradation(clips, generator=seeded()))


@every
def test_bytes_give_what_floats_do(name):
    assert_same(EVERY[name](BYTES, generator=seeded()), EVERY[name](CLIPS, generator=seeded()))


@pytest.mark.parametrize("name", [name for name in EVERY if not EVERY[name].noise_size])
def test_batch_items_do_not_meet(name):
    assert_same(EVERY[name](CLIPS)[1], EVERY[name](CLIPS[1]))


def test_what_is_missing_stays_missing_through_a_codec():
    seen = Compose(DropFrames([2]), Mask(torch.eye(19, 26)))(CLIPS[0])
    coded = Compression(20)(seen)
    assert torch.equal(coded.isnan(), seen.isnan())
    assert 27 < psnr(coded.nan_to_num(), seen.nan_to_num()) < 45
