"""Measure the restorer beside the strongest peers that run here, and print the manual's tables."""

import argparse
import json
import statistics
import subprocess
import tempfile
from pathlib import Path

import damage
import numpy as np
import torch
from clips import clips_in, crops
from ffmpeg_peers import denoise
from figures import markdown

from pkf_torch import metrics
from pkf_torch.video import Noise, Restorer, read_video
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Origin

LEVELS = (10, 25, 50)


def with_noise(clean, level):
    return (Noise(level / 255)(clean, generator=torch.Generator().manual_seed(0)) * 255).round() / 255


def load(options, **settings):
    if options.model:
        return Restorer.load(options.model, **settings)
    return Restorer.pretrained(preset=options.preset, **settings)


def remembered(options, key, measure):
    """The peers' scores take long, and are kept in a file."""
    known = json.loads(options.peers.read_text()) if options.peers.exists() else {}
    if key not in known:
        known[key] = measure()
        options.peers.parent.mkdir(parents=True, exist_ok=True)
        options.peers.write_text(json.dumps(known, indent=1))
    return known[key]


def restore_420(restorer, frames):
    """As `pkf restore --lossless` does it."""
    converter, pictures = Converter(), damage.as_pictures(frames)
    origins = map(Origin, frames, pictures)
    pairs = zip(restorer(pictures), origins, strict=True)
    return [converter.to_frame(output, "yuv420p", damage.COLOUR, origin) for output, origin in pairs]


def damaged_crops(options):
    for name, clean in crops(options.folder):
        truth = damage.to_420(clean)
        for kind, make in damage.KINDS.items():
            frames = make(truth)
            peer, _ = remembered(options, f"{name}, {kind}", lambda: damage.best_of_ffmpeg(frames, truth))  # noqa: B023
            yield kind, frames, truth, peer


def vbm3d(options, noisy, level):
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "noisy.npy"), Path(folder, "restored.npy")
        np.save(source, noisy.numpy())
        subprocess.run([options.vbm3d, Path(__file__).with_name("vbm3d.py"), source, str(level), result], check=True)
        return torch.from_numpy(np.load(result))


def peers_table(options):
    """Only fills the file of the peers' scores."""
    for _ in damaged_crops(options):
        pass


def damage_table(options):
    restorer = load(options, realism=0)
    gains = {kind: [] for kind in damage.KINDS}
    for kind, frames, truth, peer in damaged_crops(options):
        before = damage.psnr_420(frames, truth)
        gains[kind].append((damage.psnr_420(restore_420(restorer, frames), truth) - before, peer - before))
    print(damage.beside_ffmpeg(gains))


def strength_table(options):
    """If the damage is judged rightly, no other strength gains."""
    restorers = {strength: load(options, realism=0, strength=strength) for strength in (1, 0.7, 1.5)}
    gains = {kind: [] for kind in damage.KINDS}
    for _, clean in crops(options.folder):
        truth = damage.to_420(clean)
        for kind, make in damage.KINDS.items():
            frames = make(truth)
            usual, *others = (damage.psnr_420(restore_420(each, frames), truth) for each in restorers.values())
            gains[kind].append([score - usual for score in others])
    rows = {kind: [f"{statistics.mean(each):+.2f}" for each in zip(*rows, strict=True)] for kind, rows in gains.items()}
    print(markdown(["Mean gain over strength 1, dB", "0.7", "1.5"], rows))


def hevc_table(options):
    """The gain in luma at QP 37 with no B-frames, as papers on enhancing compressed video score it."""
    restorers = {"Causal": load(options, realism=0), "`--lookahead 3`": load(options, realism=0, lookahead=3)}
    gains = {name: [] for name in restorers}
    for _, clean in crops(options.folder):
        truth = damage.to_420(clean)
        frames = damage.coded(truth, "libx265", "hevc", **{"x265-params": "qp=37:bframes=0:log-level=none"})
        before = damage.psnr_420(frames, truth, planes=1)
        for name, restorer in restorers.items():
            gains[name].append(damage.psnr_420(restore_420(restorer, frames), truth, planes=1) - before)
    rows = {name: [f"{statistics.mean(row):.2f}"] for name, row in gains.items()}
    print(markdown(["HEVC at QP 37", "Mean gain, dB"], rows))


def noise_table(options):
    restorer = load(options, realism=0)
    rows = {}
    for name, clean in crops(options.folder):
        row = [metrics.psnr(restorer(with_noise(clean, level)), clean) for level in LEVELS]
        if options.vbm3d:

            def peer(clean=clean):
                return metrics.psnr(vbm3d(options, with_noise(clean, 25), 25), clean)

            row.append(remembered(options, f"{name}, V-BM3D", peer))
        rows[name] = [*row, metrics.psnr(restorer(clean), clean)]
    rows["mean"] = [statistics.mean(column) for column in zip(*rows.values(), strict=True)]
    header = ["PSNR", *(f"Noise {level}" for level in LEVELS), *["V-BM3D at 25"] * bool(options.vbm3d), "Clean"]
    print(markdown(header, {name: [f"{value:.2f}" for value in row] for name, row in rows.items()}))


def motion_table(options):
    """Noise 30 on whole clips, as the mean of each frame's PSNR, which is how the papers score it."""
    methods = {
        "Ours, causal": load(options, realism=0),
        "Ours, `--lookahead 8`": load(options, realism=0, lookahead=8),
    }
    if options.vbm3d:
        methods["V-BM3D, told the level"] = lambda noisy: vbm3d(options, noisy, 30)
    clips = {path.stem: read_video(path) for path in clips_in(options.moving)}
    rows = {}
    for name, method in methods.items():
        errors = [(method(with_noise(clean, 30)) - clean).square().mean((1, 2, 3)) for clean in clips.values()]
        row = [float(-10 * error.log10().mean()) for error in errors]
        rows[name] = [f"{value:.2f}" for value in (*row, statistics.mean(row))]
    print(markdown(["PSNR at noise 30", *clips, "Mean"], rows))


def sensor_table(options):
    methods = {
        "Input": lambda noisy: noisy,
        "`nlmeans=14`, in YUV 4:4:4": lambda noisy: denoise(noisy, "nlmeans", "14", "yuv444p"),
        "Ours": load(options, realism=0),
    }
    paths = sorted(options.sensor.glob("*_noisy.png"))
    pairs = [
        [read_video(path.with_name(path.name.replace("noisy", part))) for part in ("noisy", "truth")] for path in paths
    ]
    scores = {name: [metrics.psnr(method(noisy), truth) for noisy, truth in pairs] for name, method in methods.items()}
    print(
        markdown(
            ["Real sensor noise", "Mean PSNR"], {name: [f"{statistics.mean(row):.2f}"] for name, row in scores.items()}
        )
    )


TABLES = {
    "damage": damage_table,
    "strength": strength_table,
    "hevc": hevc_table,
    "sensor": sensor_table,
    "noise": noise_table,
    "motion": motion_table,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean clips")
    parser.add_argument("--sensor", type=Path, help="a folder of NAME_noisy.png and NAME_truth.png")
    parser.add_argument("--moving", type=Path, help="a folder of short clean clips, such as Set8's")
    parser.add_argument("--vbm3d", metavar="PYTHON", help="an interpreter that can run vbm3d.py")
    parser.add_argument("--tables", nargs="+", choices=[*TABLES, "peers"], default=list(TABLES))
    parser.add_argument("--preset", choices=["best", "balanced", "fast"], default="balanced")
    parser.add_argument("--model", help="a restorer's file (default: the shipped one)")
    parser.add_argument(
        "--peers", type=Path, default=Path("results/peers.json"), help="where the peers' scores are kept"
    )
    options = parser.parse_args()
    absent = {"sensor": options.sensor is None, "motion": options.moving is None}
    with torch.inference_mode():
        for table in options.tables:
            if not absent.get(table):
                (TABLES | {"peers": peers_table})[table](options)
