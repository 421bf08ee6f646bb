"""How often the cadence is judged rightly, beside FFmpeg's fieldmatch and decimate, and what judging costs."""

import argparse
import contextlib
import tempfile
import time
from collections import defaultdict
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import torch
from clips import clip_frames, clips_in
from figures import markdown

from pkf_torch.cli import main
from pkf_torch.video.files.info import WHOLE
from pkf_torch.video.files.interlacing import flagged
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.judging import CadenceJudge

PICTURES = 64
RATE = Fraction(30000, 1001)
# How many fields each picture lasts, in turn, and the flag. The top field is always first.
KINDS = {
    "Progressive": ((2,), None),
    "Progressive, flagged interlaced": ((2,), "tff"),
    "Interlaced": ((1,), "tff"),
    "Interlaced, flagged the other way": ((1,), "bff"),
    "Interlaced, with no flag": ((1,), None),
    "3:2 pulldown": ((2, 3), "tff"),
}
# The level of white noise, and MPEG-2's quantiser.
CODINGS = {"Quantiser 3": (0, 3), "Noise 4, quantiser 6": (4, 6)}


def make(path, lumas, lengths, flag, noise, quantiser):
    """Returns the picture that each field shows, (frames, 2)."""
    fields = [index for index in range(len(lumas)) for _ in range(lengths[index % len(lengths)])]
    fields = np.array(fields[: len(fields) // 2 * 2]).reshape(-1, 2)
    generator = np.random.default_rng(0)
    height, width = lumas.shape[1:]
    options = {"qmin": str(quantiser), "qmax": str(quantiser), "bf": "2", "flags": "+ildct+ilme" if flag else "0"}
    with av.open(str(path), "w") as output:
        stream = output.add_stream("mpeg2video", RATE, options, width=width, height=height)
        for index, (top, bottom) in enumerate(fields):
            planes = np.full((height * 3 // 2, width), 128, np.uint8)
            woven = np.where(np.arange(height)[:, None] % 2, lumas[bottom], lumas[top])
            planes[:height] = (woven + generator.normal(0, noise, woven.shape)).round().clip(0, 255)
            frame = flagged(av.VideoFrame.from_ndarray(planes, "yuv420p"), flag)
            frame.pts, frame.time_base = index, 1 / RATE
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return fields


def luma_of(frame):
    return frame.to_ndarray()[: frame.height]


def ours(path):
    """Each frame's luma, and the order in which it is to be deinterlaced."""
    with VideoReader(path, deinterlace="off") as reader:
        CadenceJudge(reader, WHOLE, None, keeps_fields=False).apply(reader)
        return [(frame.luma(), frame.order) for frame in reader.ahead()]


def ffmpegs(path):
    with av.open(str(path)) as source:
        graph = av.filter.Graph()
        video = source.streams.video[0]
        form = f"video_size={video.width}x{video.height}:pix_fmt=yuv420p:time_base={video.time_base}:frame_rate={RATE}"
        first = graph.add("buffer", form)
        graph.link_nodes(first, *map(graph.add, ("fieldmatch", "decimate", "buffersink"))).configure()
        for frame in (*source.decode(video=0), None):
            graph.vpush(frame)
        with contextlib.suppress(av.EOFError):
            while True:
                yield luma_of(graph.vpull()), None


def count_right(path, fields, given):
    """How many of the pictures come out: whole from their own two fields, or as fields that are to be parted."""
    with av.open(str(path)) as source:
        decoded = [luma_of(frame) for frame in source.decode(video=0)]
    shown = defaultdict(set)
    for luma, pictures in zip(decoded, fields, strict=True):
        for parity in (0, 1):
            shown[luma[parity::2].tobytes(), parity].add(pictures[parity])
    is_video = (fields[:, 0] != fields[:, 1]).all()
    right = set()
    for luma, order in given:
        tops, bottoms = (shown[luma[parity::2].tobytes(), parity] for parity in (0, 1))
        if order == ("tff" if is_video else None):
            right |= tops | bottoms if is_video else tops & bottoms
    return len(right)


def rights_table(folder, scratch):
    counts = defaultdict(lambda: np.zeros(2))
    for clip in clips_in(folder):
        pictures = torch.stack(list(clip_frames(clip, PICTURES)))
        lumas = (16 + 219 * pictures.mean(1)).numpy()[: len(pictures) // 4 * 4]
        lumas = lumas[:, : lumas.shape[1] // 4 * 4, : lumas.shape[2] // 2 * 2]
        for kind, form in KINDS.items():
            for coding, damage in CODINGS.items():
                fields = make(scratch, lumas, *form, *damage)
                counts[kind, coding] += count_right(scratch, fields, ours(scratch)), len(lumas)
                if kind == "3:2 pulldown":
                    found = count_right(scratch, fields, ffmpegs(scratch))
                    counts["The same, by `fieldmatch,decimate`", coding] += found, len(lumas)
    rows = defaultdict(list)
    for (kind, _), (right, total) in counts.items():
        rows[kind].append(f"{right / total:.1%}")
    print(markdown(["Pictures that come out right", *CODINGS], rows))


def time_table(clips, scratch):
    def seconds(clip, cadence):
        start = time.process_time()
        main(["restore", str(clip), "-o", str(scratch), "--preset", "fast", "--cadence", cadence, "--overwrite", "-q"])
        return time.process_time() - start

    rows = {}
    for clip in clips:
        keep, auto = np.min([[seconds(clip, cadence) for cadence in ("keep", "auto")] for _ in range(5)], 0)
        rows[clip.name] = [f"{keep:.2f}", f"{auto:.2f}", f"{auto / keep - 1:+.1%}"]
    print(markdown(["CPU seconds, the least of 5", "keep", "auto", "Change"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="progressive clips")
    parser.add_argument("--time", type=Path, nargs="+", default=[], help="time the fast preset on these")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.folder:
            rights_table(options.folder, Path(folder) / "made.ts")
        if options.time:
            time_table(options.time, Path(folder) / "restored.mp4")
