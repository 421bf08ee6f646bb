"""Time each option of `pkf restore`, and `pkf steady`, from file to file at 360 and 1080 lines."""

import argparse
import tempfile
import time
from pathlib import Path

from pkf_torch.cli import main
from pkf_torch.cli.process import prepare

# Heights, widths and lengths.
SIZES = [(360, 640, 48), (1080, 1920, 24)]
OPTIONS = [
    "",
    "--preset fast",
    "--realism 0",
    "--lookahead 8",
    "--dust",
    "--scratches",
    "--deflicker",
    "--tape",
    "--stabilise",
    "--field-order tff",
    "--scale 2",
    "--size 720p",
    "--crop auto",
    "--blur 1",
    "--mask 40,40,160,80",
    "--fill 10-13",
    "--fill-frozen",
    "--fps 60",
    "--resume",
    "--codec hevc",
    "--codec vp9",
    "--codec av1",
    "--codec prores",
    "--lossless",
]
COMMANDS = [f"restore {options}".strip() for options in OPTIONS] + ["steady", "steady --guide IN"]


def make_file(clip, path, height, width, count):
    from clips import clip_frames
    from torch.nn import functional

    from pkf_torch.video import Noise, write_video

    frames = (
        functional.interpolate(frame[None], (height, width), mode="bicubic") for frame in clip_frames(clip, count)
    )
    write_video(path, (Noise(5 / 255)(frame)[0] for frame in frames), overwrite=True)


def seconds(command, source):
    """In this process, so without loading torch."""
    name, *options = command.replace("IN", str(source)).split()
    started = time.perf_counter()
    assert main([name, str(source), "-o", str(source.with_name("out.mkv")), "--overwrite", "--quiet", *options]) == 0
    return time.perf_counter() - started


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="of 48 frames or more")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="time the commands with such a word")
    arguments = parser.parse_args()
    # It must come before torch is loaded.
    prepare(runs_codecs=True)
    from figures import markdown

    rows = {f"`{command}`": [] for command in COMMANDS if any(word in command for word in arguments.only)}
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "in.mp4"
        for height, width, count in SIZES:
            make_file(arguments.clip, source, height, width, count)
            seconds("restore --duration 0.1", source)
            for command, cells in rows.items():
                cells.append(f"{1000 * seconds(command.strip('`'), source) / count:.0f}")
    print(markdown(["ms per frame", *(f"{width} × {height}" for height, width, _ in SIZES)], rows))
