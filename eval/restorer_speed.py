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
from unittest import mock

import av
import torch
from clips import clip_frames
from ffmpeg_peers import filter_frames, to_frames
from figures import markdown
from torch.nn import functional

from pkf_torch.benchmark.timing import seconds
from pkf_torch.cli.process import keep_freed_memory
from pkf_torch.video import Noise, Restorer, TemporalConsistency, write_video
from pkf_torch.video.files.encoding import Encoding

NLMEANS = "s=10:p=5:r=11"
# A child's rusage starts from its parent's size, so the child reads its own peak.
MEASURED = """
import re
from pkf_torch.cli import main
assert main() == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
# It leaves torch one thread, as a GPU does.
WITHOUT_A_STEP = """
from pkf_torch.cli.process import prepare
prepare(runs_codecs=True)
import torch
from pkf_torch.video import Restorer
from pkf_torch.video.jobs.restoring import Restoration
from pkf_torch.video.stages.picture import Findings
Restorer.step = lambda self, frame, state, **_: (frame, state)
Restorer.findings = lambda self, state: Findings(*torch.zeros(6))
Restoration._threads = lambda self: 1
"""
CPU = torch.device("cpu")
PRESETS = ("balanced", "fast")
# Heights, widths and lengths. The second and third have ten times the frames and ten times the pixels of the first.
SIZES = [(360, 640, 12), (360, 640, 120), (1138, 2024, 12), (2160, 3840, 4)]
FILE_FRAMES = 720
HOST_FRAMES = 720


def noisy(clean, height, width):
    return Noise(25 / 255)(functional.interpolate(clean, (height, width), mode="bilinear"))


def stream(restorer, frames):
    state = restorer.initial_state()
    for frame in frames:
        _, state = restorer.step(frame, state)


def medians(runs, rounds):
    """The runs take turns, so that all meet the same load."""
    times = [{name: seconds(run, CPU) for name, run in runs.items()} for _ in range(rounds)]
    return {name: statistics.median(row[name] for row in times) for name in runs}


def print_beside_peer(header, times):
    fastest = min(taken for name, taken in times.items() if name.startswith("nlmeans"))
    rows = {name: [f"{taken:.1f}", f"{fastest / taken:.1f}×"] for name, taken in times.items()}
    print(markdown([*header, "speed over nlmeans"], rows))


def filtering(clean, folder):
    clip = noisy(clean[:16], 360, 640)
    frames = to_frames(clip, "yuv420p")
    runs = {"nlmeans, yuv420p": lambda: list(filter_frames(frames, "nlmeans", NLMEANS))}
    for preset, realism in itertools.product(PRESETS, (0, 1)):
        runs[f"{preset} preset, realism {realism}"] = partial(
            stream, Restorer.pretrained(preset=preset, realism=realism), clip
        )
    runs["balanced preset, realism 0, dust and deflicker"] = partial(
        Restorer.pretrained(realism=0, dust=True, deflicker=True), clip
    )
    runs["`TemporalConsistency`"] = partial(stream, TemporalConsistency(), clip)
    times = {name: 1000 * taken / len(clip) for name, taken in medians(runs, 5).items()}
    print_beside_peer(["Filtering 640 × 360", "ms per frame"], times)


def best(clean, folder):
    clip = noisy(clean[:15], 360, 640)
    settings = {
        "realism 0": {"realism": 0},
        "with realism": {},
        "realism 0, `lookahead=8`": {"realism": 0, "lookahead": 8},
        "with realism, 2×": {"scale": 2},
    }
    runs = {name: partial(Restorer.pretrained(preset="best", **each), clip) for name, each in settings.items()}
    rows = {name: [f"{taken / len(clip):.2f}"] for name, taken in medians(runs, 1).items()}
    print(markdown(["Best preset at 640 × 360", "seconds per frame"], rows))


def real_time(clean, folder):
    clip = noisy(clean[:20], 720, 1280)
    fast = Restorer.pretrained(preset="fast", realism=0)

    def without_kernels():
        with mock.patch.dict("os.environ", PKF_NATIVE="0"):
            stream(fast, clip)

    times = medians({"with the native kernels": partial(stream, fast, clip), "without them": without_kernels}, 7)
    rows = {name: [f"{len(clip) / taken:.1f}"] for name, taken in times.items()}
    print(markdown(["Fast preset at 1280 × 720", "frames a second"], rows))


def command(source, *options, script=MEASURED):
    """The seconds and the peak megabytes of `pkf restore`."""
    started = time.perf_counter()
    arguments = ["restore", source, "-o", source.with_name("out.mp4"), "--overwrite", *options]
    peak = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, check=True).stdout
    return time.perf_counter() - started, int(peak) / 1000


def nlmeans_command(source):
    """In the file's own 4:2:0, and with the fast preset's encoder settings."""
    with av.open(str(source)) as reader, av.open(str(source.with_name("peer.mp4")), "w") as writer:
        output = writer.add_stream("libx264", 30, {"crf": "14", "preset": "superfast"}, width=640, height=360)
        reader.streams.video[0].thread_type = output.thread_type = "AUTO"
        for frame in filter_frames(reader.decode(video=0), "nlmeans", NLMEANS):
            frame.pict_type = av.video.frame.PictureType.NONE
            writer.mux(output.encode(frame))
        writer.mux(output.encode(None))


def make_file(clean, folder, height, width, count):
    frames = (noisy(frame[None], height, width)[0] for frame in itertools.islice(itertools.cycle(clean), count))
    write_video(folder / "in.mp4", frames, overwrite=True)
    return folder / "in.mp4"


def files(clean, folder):
    source = make_file(clean, folder, 360, 640, FILE_FRAMES)
    runs = {
        "nlmeans, yuv420p": partial(nlmeans_command, source),
        "fast preset": partial(command, source, "--preset", "fast"),
    }
    print_beside_peer([f"File to file, {FILE_FRAMES} frames of 640 × 360", "seconds"], medians(runs, 1))


def host(clean, folder):
    """What is left when a GPU does the filtering, but that the frames are converted on the CPU here."""
    there_and_back = itertools.islice(itertools.cycle((*clean, *clean.flip(0))), HOST_FRAMES)
    frames = (functional.interpolate(frame[None], (1080, 1920), mode="bicubic")[0] for frame in there_and_back)
    source = folder / "in.mp4"
    write_video(source, frames, overwrite=True)
    transcode = [
        "ffmpeg",
        "-v",
        "error",
        "-y",
        "-i",
        source,
        "-crf",
        "14",
        "-preset",
        Encoding.speed,
        folder / "peer.mp4",
    ]
    runs = {
        "`ffmpeg`, with the same encoder settings": partial(subprocess.run, transcode, check=True),
        "`pkf restore`": partial(command, source, script=WITHOUT_A_STEP + MEASURED),
        "of which starting": partial(command, source, "--duration", "0.01", script=WITHOUT_A_STEP + MEASURED),
    }
    rows = {name: [f"{taken:.1f}"] for name, taken in medians(runs, 3).items()}
    print(markdown([f"{HOST_FRAMES} frames of 1080p, around a step that costs nothing", "seconds"], rows))


def growth(clean, folder):
    rows = {}
    for height, width, count in SIZES:
        source = make_file(clean, folder, height, width, count)
        results = [command(source, "--preset", preset) for preset in PRESETS]
        rows[f"{width} × {height}, {count} frames"] = [
            cell for taken, peak in results for cell in (f"{taken:.1f}", f"{peak:.0f}")
        ]
    print(markdown(["One run", *(f"{preset}, {unit}" for preset in PRESETS for unit in ("s", "peak MB"))], rows))


TABLES = {"filtering": filtering, "best": best, "real-time": real_time, "files": files, "host": host, "growth": growth}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    keep_freed_memory()
    clean = torch.stack(list(clip_frames(options.clip, 60)))
    with torch.inference_mode(), tempfile.TemporaryDirectory() as folder:
        for table in options.tables:
            TABLES[table](clean, Path(folder))
