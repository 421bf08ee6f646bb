"""The filters that change the frame rate obey the contract, and do what the command does."""

from fractions import Fraction

import pytest
import torch
from footage import make_video, moving_picture, restore_to
from helpers import assert_near

import pkf_torch as pkf
from pkf_torch.metrics import psnr
from pkf_torch.video import Deinterlacer, Retimer, Stabiliser, TemporalConsistency, read_video, stream_video

PAN = moving_picture(12, 32, 48, speed=2)
CLIPS = torch.stack([PAN[:5], PAN[:5].flip(-1)])
FILTERS = {
    "fields": Deinterlacer(),
    "frames": Deinterlacer(field_order="bff", mode="frame"),
    "faster": Retimer(24, 60),
    "slower": Retimer(30000 / 1001, Fraction(12000, 1001)),
}


@pytest.mark.parametrize("filter", [*FILTERS.values(), Stabiliser(), TemporalConsistency()])
def test_frames_with_their_channels_last_are_refused(filter):
    with pytest.raises(pkf.InputError, match="channels first"):
        filter(PAN.movedim(1, -1))


def woven(first):
    frames = PAN[1::2].clone()
    frames[:, :, first::2] = PAN[0::2, :, first::2]
    return frames


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("length", [1, 4])
def test_a_stream_and_its_flush_give_what_the_whole_clip_does(name, length):
    filter, clips = FILTERS[name], CLIPS[:, :length]
    state, outputs, buffer = filter.initial_state((2,)), [], torch.empty_like(clips[:, 0])
    for frame in clips.unbind(1):
        # A state that has been stepped from is as good as before.
        filter.step(1 - frame, state)
        output, state = filter.step(buffer.copy_(frame), state)
        outputs.append(output[:, None] if name == "frames" else output)
    whole = filter(clips)
    assert whole.shape[1] == sum(output.shape[1] for output in outputs) == -(-length * filter.ratio // 1)
    assert torch.equal(torch.cat([*outputs, filter.flush(state)], 1)[:, min(filter.delay, whole.shape[1]) :], whole)
    assert filter(clips[:, :0]).shape == (2, 0, 3, 32, 48)


@pytest.mark.parametrize("name", ["fields", "faster"])
def test_a_reset_item_owes_nothing_to_its_past(name):
    filter = FILTERS[name]
    _, state = filter.run(CLIPS[:, :2], filter.initial_state((2,)))
    later, state = filter.run(CLIPS[:, 2:], filter.reset(state, [False, True]))
    later = torch.cat([later, filter.flush(state)], 1)[:, filter.delay :]
    assert torch.equal(later[0], filter(CLIPS[0])[-later.shape[1] :])
    assert torch.equal(later[1], filter(CLIPS[1, 2:]))


@pytest.mark.parametrize("name", ["fields", "faster"])
def test_gaps_gradients_bytes_and_foreign_states(name):
    filter, clip = FILTERS[name], PAN[:3].clone()
    assert_near(filter((255 * clip).round().byte()), filter((255 * clip).round() / 255), 1e-6)
    clip[1], clip[2, :, 4:9, 4:9] = torch.nan, torch.nan
    output, state = filter.run(clip.requires_grad_(), filter.initial_state())
    assert output.isfinite().all()
    assert torch.autograd.grad(output.sum(), clip)[0][0].abs().sum() > 0
    assert not filter.flush(pkf.detach(state)).requires_grad
    with pytest.raises(ValueError, match="another filter"):
        FILTERS["slower"].step(PAN[0], state)


@pytest.mark.parametrize(("order", "first"), [("tff", 0), ("bff", 1)])
def test_the_deinterlacer_gives_each_fields_picture_as_the_command_does(capsys, tmp_path, order, first):
    source = make_video(tmp_path / "in.mkv", woven(first), codec="ffv1", pixels="bgr0")
    whole = Deinterlacer(field_order=order)(read_video(source))
    assert psnr(whole, PAN) > psnr(woven(first), PAN[::2]) + 4
    options = ("--field-order", order, "--deinterlace", "field", "--strength", 0, "--lossless")
    restore_to(capsys, source, tmp_path / "out.mkv", *options)
    assert (read_video(tmp_path / "out.mkv") - whole).abs().max() < 1 / 255


def test_the_retimer_makes_the_frames_between_as_the_command_does(capsys, tmp_path):
    source = make_video(tmp_path / "in.mkv", PAN[::3], codec="ffv1", pixels="bgr0", rate=10)
    smooth = Retimer(10, 30, realism=0)(read_video(source))
    assert psnr(smooth[:10], PAN[:10]) > 32
    restore_to(capsys, source, tmp_path / "out.mkv", "--fps", 30, "--strength", 0, "--lossless")
    assert (read_video(tmp_path / "out.mkv") - smooth).abs().max() < 1 / 255


@pytest.mark.filterwarnings("ignore:.*is interlaced")
def test_a_file_is_streamed_a_frame_at_a_time(tmp_path):
    def interlace(stream):
        stream.codec_context.options = {"flags": "+ildct+ilme"}

    source = make_video(tmp_path / "in.mkv", woven(1), prepare=interlace)
    assert torch.equal(torch.stack(list(stream_video(source))), read_video(source))
    assert [len(list(stream_video(source, deinterlace=mode))) for mode in ("field", "off")] == [12, 6]
    with pytest.raises(FileNotFoundError):
        stream_video(tmp_path / "absent.mkv")
