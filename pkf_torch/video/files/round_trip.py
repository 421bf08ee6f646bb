"""Passing frames through a codec and back, in memory."""

from collections.abc import Mapping
from concurrent.futures import Executor
from fractions import Fraction
from typing import Any

import av
import numpy as np
import torch
from torch import Tensor

from pkf_torch.ops.yuv import BT709, from_420, to_420

_ENCODERS = {"h264": "libx264", "hevc": "libx265", "vp9": "libvpx-vp9"}


def round_trip(
    clip: Tensor,
    codec: str,
    options: Mapping[str, str],
    shares: tuple[float, float] = BT709,
    workers: Executor | None = None,
) -> Tensor:
    """An RGB clip of even size, (time, 3, height, width), after 8-bit 4:2:0 coding with these encoder options."""
    black, luma_span, chroma_span = (0, 255, 255) if codec == "mjpeg" else (16, 219, 224)
    time, _, height, width = clip.shape
    luma, chroma = to_420(clip.detach().float(), shares)
    samples = torch.cat([(black + luma_span * luma).flatten(1), (128 + chroma_span * chroma).flatten(1)], 1)
    given = (samples.round().clamp(0, 255).byte().view(time, -1, width).cpu().numpy(), codec, options)
    decoded = _coded(*given) if workers is None else workers.submit(_coded, *given).result()
    samples = torch.from_numpy(decoded).to(clip.device).flatten(1).float()
    luma = (samples[:, : height * width].view(-1, 1, height, width) - black) / luma_span
    chroma = (samples[:, height * width :].view(-1, 2, height // 2, width // 2) - 128) / chroma_span
    return from_420(luma, chroma, shares).clamp(0, 1).to(clip)


def _coded(samples: np.ndarray, codec: str, options: Mapping[str, str]) -> np.ndarray:
    encoder: Any = av.CodecContext.create(_ENCODERS.get(codec, codec), "w")
    encoder.height, encoder.width = 2 * samples.shape[1] // 3, samples.shape[2]
    encoder.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
    encoder.time_base = Fraction(1, 30)
    encoder.framerate = Fraction(30)
    # With its AVX-512 routines, x264's result on a small frame depends on stray memory.
    repeatable = {"x264-params": "cpu-independent=1"} if codec == "h264" else {}
    encoder.options = {"threads": "1", **repeatable, **options}
    packets = []
    for index, packed in enumerate(samples):
        frame = av.VideoFrame.from_ndarray(packed, encoder.pix_fmt)
        frame.pts = index
        packets += encoder.encode(frame)
    decoder: Any = av.CodecContext.create(codec, "r")
    decoder.thread_count = 1
    decoded = [frame for packet in (*packets, *encoder.encode(None), None) for frame in decoder.decode(packet)]
    return np.stack([frame.to_ndarray() for frame in decoded])
