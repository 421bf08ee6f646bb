"""Passing frames through a codec and back, in memory."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor

from pkf_torch.ops.yuv import BT709, from_420, to_420

_ENCODERS = {"h264": "libx264", "hevc": "libx265", "mpeg2video": "mpeg2video", "mjpeg": "mjpeg"}


def round_trip(clip: Tensor, codec: str, options: Mapping[str, str], shares: tuple[float, float] = BT709) -> Tensor:
    """An RGB clip of even size, (time, 3, height, width), after 8-bit 4:2:0 coding with these encoder options."""
    full_range = codec == "mjpeg"
    black, luma_span, chroma_span = (0, 255, 255) if full_range else (16, 219, 224)
    height, width = clip.shape[2:]
    encoder: Any = av.CodecContext.create(_ENCODERS[codec], "w")
    encoder.height, encoder.width = height, width
    encoder.pix_fmt = "yuvj420p" if full_range else "yuv420p"
    encoder.time_base = Fraction(1, 30)
    encoder.framerate = Fraction(30)
    # With its AVX-512 routines, x264's result on a small frame depends on stray memory.
    repeatable = {"x264-params": "cpu-independent=1"} if codec == "h264" else {}
    encoder.options = {"threads": "1", **repeatable, **options}
    packets = []
    for index, picture in enumerate(clip.detach()):
        luma, chroma = to_420(picture[None].float().cpu(), shares)
        samples = torch.cat([(black + luma_span * luma).flatten(), (128 + chroma_span * chroma).flatten()])
        packed = samples.round().clamp(0, 255).byte().view(-1, width).numpy()
        frame = av.VideoFrame.from_ndarray(packed, encoder.pix_fmt)
        frame.pts = index
        packets += encoder.encode(frame)
    decoder: Any = av.CodecContext.create(codec, "r")
    decoder.thread_count = 1
    decoded = [frame for packet in (*packets, *encoder.encode(None), None) for frame in decoder.decode(packet)]
    samples = torch.from_numpy(np.stack([frame.to_ndarray() for frame in decoded])).flatten(1).float()
    luma = (samples[:, : height * width].view(-1, 1, height, width) - black) / luma_span
    chroma = (samples[:, height * width :].view(-1, 2, height // 2, width // 2) - 128) / chroma_span
    return from_420(luma, chroma, shares).clamp(0, 1).to(clip)
