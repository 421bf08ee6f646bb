"""Planes of samples become the picture that FFmpeg makes of them."""

import av
import pytest
import torch
from footage import decoded, make_video, moving_picture
from helpers import seeded

from pkf_torch.video import Noise
from pkf_torch.video.files.interlacing import flagged
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.planes import has_whole_blocks


@pytest.mark.parametrize("kernels", ["0", "1"])
@pytest.mark.parametrize(
    ("pixels", "siting", "order"),
    [
        ("yuv420p", "left", None),
        ("yuv420p", "topleft", None),
        ("yuv420p", "left", "tff"),
        ("yuv420p", "center", "bff"),
        ("yuv422p10le", "left", "tff"),
        ("yuv411p", "center", None),
        ("yuv410p", "center", None),
        ("yuv444p16le", "left", None),
    ],
)
def test_chroma_is_enlarged_as_swscale_does(tmp_path, monkeypatch, kernels, pixels, siting, order):
    monkeypatch.setenv("PKF_NATIVE", kernels)
    clip = Noise(0.1)(0.2 + 0.6 * moving_picture(1, 40, 72), generator=seeded())

    def tags(stream):
        stream.codec_context.options = {"chroma_sample_location": siting}

    frame = decoded(make_video(tmp_path / "in.mkv", clip, codec="ffv1", pixels=pixels, prepare=tags))[0]
    frame = flagged(frame, order) if order else frame
    assert has_whole_blocks(frame)
    how = {"interpolation": av.video.reformatter.Interpolation.LANCZOS, "src_colorspace": "ITU601"}
    expected = torch.tensor(frame.reformat(format="gbrpf32le", **how).to_ndarray()).permute(2, 0, 1)
    # swscale's white is 255 / 256. It rounds its taps, and treats the edges in its own way.
    error = Converter().to_tensor(frame) - (expected * 65535 / 65280).clamp(0, 1)
    assert error[:, 12:-12, 12:-12].abs().max() < 0.3 / 255
    assert error.abs().max() < 2 / 255
