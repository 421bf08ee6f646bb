"""Time the restorer beside FFmpeg's nlmeans (patch 5, search 11), and measure the command's memory. Needs Linux."""

import argparse
import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import av
import torch
from clips import clip_frames
from ffmpeg_peers import filter_frames, to_frames
from figures import markdown
from torch.nn import functional

from pkf_torch.benchmark import seconds
from pkf_torch.video import Noise, Restorer, write_video

NLMEANS = "s=10:p=5:r=11"
# A child's rusage starts from its parent's size, so the child reads its own peak.
MEASURED = """
import re
from pkf_torch.cli import main
assert main() == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
CPU = torch.device("cpu")


def noisy(clean, height, width):
    return Noise(25 / 255)(functional.interpolate(clean, (height, width), mode="bilinear"))


def stream(restorer, frames):
    state = restorer.initial_state()
    for frame in frames:
        _, state = restorer.step(frame, state)


def filtering(clean):
    """The median of runs that take turns, so that all meet the same load."""
    clip, runs = noisy(clean[:20], 360, 640), {}
    for pixels in ("gbrp", "yuv444p", "yuv420p"):
        runs[f"nlmeans, {pixels}"] = partial(
            lambda frames: list(filter_frames(frames, "nlmeans", NLMEANS)), to_frames(clip, pixels)
        )
    for preset, realism in itertools.product(("default", "fast"), (0, 1)):
        runs[f"{preset} preset, realism {realism}"] = partial(
            stream, Restorer.pretrained(preset=preset, realism=realism, missing="planned"), clip
        )
    rounds = [{name: seconds(run, CPU) * 1000 / len(clip) for name, run in runs.items()} for _ in range(5)]
    print(
        markdown(
            ["Filtering 640 × 360", "ms per frame"],
            {name: [f"{statistics.median(row[name] for row in rounds):.0f}"] for name in runs},
        )
    )


def command(source, *options):
    """The seconds and the peak megabytes of `pkf restore`."""
    started = time.perf_counter()
    arguments = ["restore", source, "-o", source.with_name("out.mp4"), "--overwrite", *options]
    peak = subprocess.run([sys.executable, "-c", MEASURED, *arguments], capture_output=True, check=True).stdout
    return time.perf_counter() - started, int(peak) / 1000


def nlmeans_command(source, pixels):
    with av.open(str(source)) as reader, av.open(str(source.with_name("peer.mp4")), "w") as writer:
        output = writer.add_stream("libx264", 30, {"crf": "14", "preset": "superfast"}, width=640, height=360)
        for frame in filter_frames(
            [frame.reformat(format=pixels) for frame in reader.decode(video=0)], "nlmeans", NLMEANS
        ):
            writer.mux(output.encode(frame))
        writer.mux(output.encode(None))


def files(clean, folder):
    def make(height, width, count):
        frames = (noisy(frame[None], height, width)[0] for frame in itertools.islice(itertools.cycle(clean), count))
        write_video(folder / "in.mp4", frames, overwrite=True)
        return folder / "in.mp4"

    source = make(360, 640, 300)
    rows = {
        f"640 × 360, 300 frames, nlmeans in {pixels}": [
            f"{seconds(partial(nlmeans_command, source, pixels), CPU):.1f}",
            "",
        ]
        for pixels in ("gbrp", "yuv420p")
    }
    cases = [(360, 640, 300, "fast"), (360, 640, 300, "default"), (360, 640, 30, "fast"), (1138, 2024, 30, "fast")]
    cases += [(1080, 1920, 30, "default"), (2160, 3840, 12, "default"), (64, 64, 200, "fast"), (64, 64, 5000, "fast")]
    for height, width, count, preset in cases:
        taken, peak = command(make(height, width, count), "--preset", preset)
        rows[f"{width} × {height}, {count} frames, {preset} preset"] = [f"{taken:.1f}", f"{peak:.0f}"]
    print(markdown(["File to file", "seconds", "peak MB"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    clean = torch.stack(list(clip_frames(parser.parse_args().clip, 60)))
    with torch.inference_mode(), tempfile.TemporaryDirectory() as folder:
        filtering(clean)
        files(clean, Path(folder))
