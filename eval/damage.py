"""Real kinds of damage, made in 4:2:0 files as they are in the wild, and FFmpeg's best answers to them."""

import itertools
import math
import statistics
import subprocess
from fractions import Fraction

import av
import numpy as np
import torch
from figures import markdown

from pkf_torch.ops.imaging import gaussian_blur
from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.formats import samples_of
from pkf_torch.video.files.pixels import Converter

COLOUR = Colour(matrix=5)
# Each family is tried from its first setting on, until it stops improving.
PEERS = [
    [("spp", f"quality=5:qp={qp}") for qp in (2, 3, 4, 5, 6, 8, 10, 12)],
    [("nlmeans", f"s={strength}") for strength in (1.5, 2.2, 3.3, 5)],
    [("hqdn3d", settings) for settings in ("2:2:3:3", "3:4:6:8", "4:8:8:16", "6:12:12:24")],
    [("hqdn3d", settings) for settings in ("3:20:6:40", "3:20:12:60")],
    [("bm3d", f"sigma={sigma}") for sigma in (3, 6, 12, 24)],
]


def to_420(clip):
    converter = Converter()
    return [converter.to_frame(picture, "yuv420p", COLOUR) for picture in clip]


def as_pictures(frames):
    converter = Converter()
    return torch.stack([converter.to_tensor(frame) for frame in frames])


def planes_of(frames):
    """Each plane of all the frames, as floats."""
    planes = (np.stack([samples_of(frame.planes[index], frame.format) for frame in frames]) for index in range(3))
    return [torch.from_numpy(plane).float() for plane in planes]


def from_planes(planes):
    packed = torch.cat([plane.round().clamp(0, 255).byte().flatten(1) for plane in planes], 1)
    frames = [av.VideoFrame.from_ndarray(row.view(-1, planes[0].shape[2]).numpy(), "yuv420p") for row in packed]
    for frame in frames:
        frame.colorspace, frame.color_range = COLOUR.matrix, COLOUR.range
    return frames


def psnr_420(frames, truth, planes=3):
    """Over all the samples of 4:2:0, or of its first planes."""
    errors = [(ours - theirs).flatten() for ours, theirs in zip(planes_of(frames), planes_of(truth), strict=True)]
    return 10 * math.log10(255**2 / float(torch.cat(errors[:planes]).square().mean()))


def coded(frames, encoder_name, decoder_name, **options):
    encoder = av.CodecContext.create(encoder_name, "w")
    encoder.width, encoder.height, encoder.pix_fmt = frames[0].width, frames[0].height, "yuv420p"
    encoder.time_base, encoder.framerate = Fraction(1, 30), Fraction(30)
    # This lets MJPEG take the samples as they are, in limited range.
    encoder.options = {"threads": "1", "strict": "unofficial", **options}
    packets = []
    for index, frame in enumerate(from_planes(planes_of(frames))):
        frame.pts = index
        packets += encoder.encode(frame)
    decoder = av.CodecContext.create(decoder_name, "r")
    decoded = [frame for packet in (*packets, *encoder.encode(None), None) for frame in decoder.decode(packet)]
    return from_planes(planes_of(decoded))


def noisy(frames, levels, blur=0):
    generator = torch.Generator().manual_seed(0)
    planes = []
    for plane, level in zip(planes_of(frames), levels, strict=True):
        noise = gaussian_blur(torch.randn(plane.shape, generator=generator), blur)
        planes.append(plane + level * noise / noise.std())
    return from_planes(planes)


KINDS = {
    "x264 at CRF 32": lambda frames: coded(frames, "libx264", "h264", crf="32"),
    "MPEG-2 at q 14": lambda frames: coded(frames, "mpeg2video", "mpeg2video", qmin="14", qmax="14", bf="2"),
    "MJPEG at q 14": lambda frames: coded(frames, "mjpeg", "mjpeg", qmin="14", qmax="14"),
    "Noise 8, then x264 at CRF 26": lambda frames: coded(noisy(frames, (8, 8, 8)), "libx264", "h264", crf="26"),
    "Blotches": lambda frames: noisy(frames, (4, 8, 8), blur=1.5),
}


def through_ffmpeg(frames, filter):
    """PyAV's own FFmpeg has no spp, so this needs the `ffmpeg` program."""
    form = ["-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", f"{frames[0].width}x{frames[0].height}"]
    given = b"".join(frame.to_ndarray().tobytes() for frame in frames)
    command = ["ffmpeg", "-v", "error", *form, "-i", "-", "-vf", filter, "-vsync", "passthrough", *form, "-"]
    taken = np.frombuffer(subprocess.run(command, input=given, capture_output=True, check=True).stdout, np.uint8)
    return [
        av.VideoFrame.from_ndarray(rows, "yuv420p")
        for rows in taken.reshape(-1, 3 * frames[0].height // 2, frames[0].width)
    ]


def best_of_ffmpeg(frames, truth):
    """The best PSNR, and its setting. The slow filters treat each frame alone, so they are tuned on a few."""

    def score(name, settings, step=1):
        return psnr_420(through_ffmpeg(frames[::step], f"{name}={settings}"), truth[::step])

    candidates = []
    for family in PEERS:
        step = 1 if family[0][0] == "hqdn3d" else 7
        best = (score(*family[0], step), family[0])
        for setting in itertools.islice(family, 1, None):
            if (tried := score(*setting, step)) < best[0]:
                break
            best = (tried, setting)
        candidates.append((best[0] - psnr_420(frames[::step], truth[::step]), best[1]))
    return max((score(*setting), "=".join(setting)) for _, setting in sorted(candidates)[-2:])


def beside_ffmpeg(gains):
    """A table, from our gain and FFmpeg's on each clip, for each kind of damage."""
    rows = {}
    for kind, pairs in gains.items():
        ahead = f"{sum(ours > theirs for ours, theirs in pairs)} of {len(pairs)}"
        rows[kind] = [*(f"{statistics.mean(column):.2f}" for column in zip(*pairs, strict=True)), ahead]
    return markdown(["Mean gain, dB", "Ours", "FFmpeg's best", "Clips where we are ahead"], rows)
