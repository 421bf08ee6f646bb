"""Clips and video files for tests. Files are made and read with PyAV directly, not through the library."""

import importlib.util
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import torch
from torch.nn import functional

from pkf_torch.cli import main
from pkf_torch.video.stages.analyse import Analyse
from pkf_torch.video.stages.stage import Chain
from pkf_torch.video.stages.tuning import Tuning

# A machine with a GPU may have no PyAV, and its tests need only the pictures.
av = importlib.import_module("av") if importlib.util.find_spec("av") else None


@cache
def _decoded_photograph(name):
    data = pytest.importorskip("skimage.data")
    return data.stereo_motorcycle()[0] if name == "motorcycle" else getattr(data, name)()


def photograph(name="motorcycle"):
    """Pictures that the restorer was not trained on."""
    return torch.atleast_3d(torch.tensor(_decoded_photograph(name))).permute(2, 0, 1).expand(3, -1, -1) / 255


def moving_picture(frames, height, width, *, speed=1, name="motorcycle"):
    """A pan of `speed` half pixels a frame, there and back."""
    picture = photograph(name)
    room = picture.shape[2] - 2 * width
    top = (picture.shape[1] - 2 * height) // 2
    lefts = [abs((room // 2 + speed * index + room) % (2 * room) - room) for index in range(frames)]
    crops = [picture[:, top : top + 2 * height, left : left + 2 * width] for left in lefts]
    return functional.avg_pool2d(torch.stack(crops), 2)


def analysed(*stages, missing="detect"):
    """The stages, behind the analysis that a restorer of film gives them."""
    tuning = Tuning(missing=missing)
    for stage in stages:
        stage.tuning = tuning
    return Chain([Analyse(tuning, coded_repeats=True, cuts=True, flicker=True), *stages], tuning)


def to_bytes(clip):
    return (clip.clamp(0, 1) * 255).round().byte().permute(0, 2, 3, 1).contiguous().numpy()


def make_video(path, clip, *, codec="libx264", pixels="yuv420p", rate=30, times=None, prepare=None, extra=None, **more):
    """`clip` is a tensor or PyAV frames, and `times` are in milliseconds.

    `prepare(stream)` adjusts the video stream. `extra(container)` adds streams before it, and returns their packets.
    The rest goes to `av.open`.
    """
    if isinstance(clip, torch.Tensor):
        clip = [
            av.VideoFrame.from_ndarray(array, "rgba" if array.shape[2] == 4 else "rgb24") for array in to_bytes(clip)
        ]
    with av.open(f"file:{path}", "w", **more) as container:
        packets = extra(container) if extra else list
        stream = container.add_stream(codec, rate=rate, options={"crf": "1"} if codec == "libx264" else {})
        stream.width, stream.height, stream.pix_fmt = clip[0].width, clip[0].height, pixels
        stream.time_base = stream.codec_context.time_base = Fraction(1, 1000) if times else 1 / Fraction(rate)
        if prepare:
            prepare(stream)
        container.start_encoding()
        container.mux(packets())
        for index, frame in enumerate(clip):
            frame.pts, frame.time_base = times[index] if times else index, stream.codec_context.time_base
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def sound(container, codec="aac", language="eng"):
    """Add half a second of a tone, and return a function that gives its packets."""
    stream = container.add_stream(codec, 48000, layout="mono")
    stream.metadata["language"] = language
    tone = (8000 * np.sin(np.arange(24000) / (9 + ord(language[0]) % 7))).astype(np.int16)
    frame = av.AudioFrame.from_ndarray(tone[None], "s16", "mono")
    frame.sample_rate, frame.pts = 48000, 0
    return lambda: [*stream.encode(frame), *stream.encode(None)]


def decoded(path):
    with av.open(f"file:{path}") as container:
        return list(container.decode(video=0))


def other_tracks(path):
    """The codec, language and packets of each track that is not video."""
    with av.open(f"file:{path}") as container:
        packets = [packet for packet in container.demux() if packet.size]
        return [
            (
                stream.index,
                stream.codec_context.name,
                stream.language,
                [bytes(p) for p in packets if p.stream is stream],
            )
            for stream in container.streams
            if stream.type != "video"
        ]


def run(capsys, *arguments):
    """Run `pkf`, and return its exit code, its output and its messages, without progress bars."""
    try:
        code = main([str(argument) for argument in arguments])
    except SystemExit as stop:
        code = stop.code
    output, errors = capsys.readouterr()
    assert "Traceback" not in errors
    return code, output, [line for line in errors.splitlines() if line.startswith("pkf")]


def summary_in(messages):
    return next(message for message in messages if message.startswith("pkf: wrote"))


def restore_to(capsys, source, output, *options):
    """Run `pkf restore` with the fast preset, see that it succeeds, and return its warnings as one text."""
    code, _, messages = run(capsys, "restore", source, "-o", output, "--preset", "fast", "--overwrite", *options)
    assert code == 0, messages
    return " ".join(messages[:-1])


def grey_frames(lumas, pixels="yuv420p"):
    """Frames of 8 bits with these planes of luma, sample for sample, and no colour."""
    frames = []
    for luma in np.asarray(lumas, np.uint8):
        frame = av.VideoFrame(luma.shape[1], luma.shape[0], pixels)
        for plane, values in zip(frame.planes, (luma, 128, 128), strict=True):
            np.frombuffer(plane, np.uint8).reshape(plane.height, -1)[:, : plane.width] = values
        frames.append(frame)
    return frames


def luma_of(frame):
    """Its samples of luma, on the scale of 8 bits."""
    plane, bits = frame.planes[0], frame.format.components[0].bits
    samples = np.frombuffer(plane, np.uint8 if bits == 8 else np.uint16).reshape(plane.height, -1)
    return samples[:, : plane.width] / 2 ** (bits - 8)


def with_options(**options):
    """A `prepare` for `make_video` that gives the encoder these options."""

    def prepare(stream):
        stream.codec_context.options = {name.replace("_", "-"): value for name, value in options.items()}

    return prepare


def remux(source, output, *, shift=None):
    """Copy a file's packets, with `shift(packet)` seconds added to their times."""
    with av.open(str(source)) as old, av.open(str(output), "w") as new:
        streams = [new.add_stream_from_template(stream, opaque=True) for stream in old.streams]
        for packet in old.demux():
            if packet.size:
                ticks = round(shift(packet) / packet.time_base) if shift else 0
                packet.pts, packet.dts = packet.pts + ticks, packet.dts + ticks
                packet.stream = streams[packet.stream.index]
                new.mux(packet)
    return output
