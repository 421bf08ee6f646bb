"""Measure the restorer beside FFmpeg's nlmeans and bm3d on a folder of clean clips, and print the docs' tables."""

import argparse
import json
import statistics
from pathlib import Path

import torch
from clips import clip_frames, clips_in
from ffmpeg_peers import SETTINGS, denoise, tune
from figures import markdown
from tqdm import tqdm

from pkf_torch import metrics
from pkf_torch.metrics.distortion import PsnrMeter
from pkf_torch.metrics.perception import DetailMeter
from pkf_torch.video import Compression, Noise, Restorer
from pkf_torch.video.networks.format1.noise import unclip

CONDITIONS = {"noise 10": (10, None), "noise 25": (25, None), "noise 50": (50, None), "noise 15, H.264": (15, 20)}
FRAMES = 60
# FFmpeg's filters treat each frame alone, so a sample of the frames gives their score.
PEER_FRAMES = slice(2, None, 5)


def spoil(clean, level, crf=None, generator=None):
    noisy = Noise(level / 255)(clean, generator=generator or torch.Generator().manual_seed(0))
    if crf is not None:
        height, width = noisy.shape[-2:]
        even = torch.nn.functional.pad(noisy, (0, width % 2, 0, height % 2), mode="replicate")
        noisy = Compression(crf)(even)[..., :height, :width]
    return (noisy * 255).round() / 255


def peer_scores(clean, noisy, level):
    """Each filter is tuned on the middle of two frames, against the truth."""
    height, width = clean.shape[-2:]
    middle = (
        slice(len(clean) // 4, None, max(len(clean) // 2, 1)),
        ...,
        slice(height // 6, -height // 6),
        slice(width // 4, -width // 4),
    )
    scores = {}
    for name in SETTINGS:
        settings, pixels = tune(noisy[middle], clean[middle], name, level)
        score = metrics.psnr(denoise(noisy[PEER_FRAMES], name, settings, pixels), clean[PEER_FRAMES])
        scores[name] = {"psnr": score, "settings": f"{settings} in {pixels}"}
    return scores


def peers(options):
    """FFmpeg's scores, which take long, are kept in a file."""
    known = json.loads(options.peers.read_text()) if options.peers.exists() else {}
    for path in tqdm(clips_in(options.folder), "FFmpeg"):
        if path.stem not in known:
            clean = torch.stack(list(clip_frames(path, FRAMES)))
            known[path.stem] = {
                name: peer_scores(clean, spoil(clean, *how), how[0]) for name, how in CONDITIONS.items()
            }
            options.peers.parent.mkdir(parents=True, exist_ok=True)
            options.peers.write_text(json.dumps(known, indent=1))
    return known


def error(options):
    known, restorer, rows = peers(options), load(options, 0), {}
    for path in tqdm(clips_in(options.folder), "restoring"):
        clean, row = torch.stack(list(clip_frames(path, FRAMES))), []
        for name, how in CONDITIONS.items():
            ours = metrics.psnr(restorer(spoil(clean, *how)), clean)
            row += [ours, ours - max(peer["psnr"] for peer in known[path.stem][name].values())]
        rows[path.stem] = [*row, metrics.psnr(restorer(clean), clean)]
    rows["mean"] = [statistics.mean(column) for column in zip(*rows.values(), strict=True)]
    cells = {
        name: [
            *(f"{ours:.1f} ({gain:+.1f})" for ours, gain in zip(row[::2], row[1::2], strict=False)),
            f"{row[-1]:.1f}",
        ]
        for name, row in rows.items()
    }
    print(markdown(["Clip", *CONDITIONS, "clean"], cells))


def realism(options):
    """Whole clips at noise 25. One pass gives both outputs, since realism only scales an offset."""
    restorer, rows = load(options, 1), {}
    for path in tqdm(clips_in(options.folder), "whole clips"):
        state, generator, errors = restorer.initial_state(), torch.Generator().manual_seed(0), []
        meters = [(PsnrMeter(), DetailMeter()) for _ in range(2)]
        for clean in clip_frames(path, options.most_frames):
            real, state = restorer.step(spoil(clean, 25, generator=generator), state)
            plain = unclip(restorer.network.picture(state.belief, 0), state.profile)
            plain = plain[0, :, : real.shape[1], : real.shape[2]]
            errors.append([float((output - clean).square().mean()) for output in (plain, real)])
            for output, pair in zip((plain, real), meters, strict=True):
                for meter in pair:
                    meter.update(output, clean)
        plain, real = (psnr.result() | detail.result() for psnr, detail in meters)
        first, last = (10 * part.mean(0).log10().diff().item() for part in torch.tensor(errors).tensor_split(4)[::3])
        rows[path.stem] = [
            plain["detail"],
            plain["flicker"],
            real["detail"],
            real["flicker"],
            plain["psnr"] - real["psnr"],
            first,
            last,
        ]
    rows["median"] = [statistics.median(column) for column in zip(*rows.values(), strict=True)]
    header = [
        "Clip",
        "detail at 0",
        "flicker at 0",
        "detail at 1",
        "flicker at 1",
        "cost, dB",
        "first quarter",
        "last quarter",
    ]
    print(markdown(header, {name: [f"{value:.2f}" for value in row] for name, row in rows.items()}))


def load(options, realism):
    return (
        Restorer.load(options.model, realism=realism)
        if options.model
        else Restorer.pretrained(preset=options.preset, realism=realism)
    )


TABLES = {"error": error, "realism": realism}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", choices=[*TABLES, "peers"], default=list(TABLES))
    parser.add_argument("--preset", choices=["default", "fast"], default="default")
    parser.add_argument("--model", help="a restorer's file (default: the shipped one)")
    parser.add_argument(
        "--peers", type=Path, default=Path("results/ffmpeg.json"), help="where FFmpeg's scores are kept"
    )
    parser.add_argument("--most-frames", type=int, help="cut the whole clips short")
    options = parser.parse_args()
    with torch.inference_mode():
        for table in options.tables:
            (TABLES | {"peers": peers})[table](options)
