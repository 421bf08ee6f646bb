"""Measure scenes, gap filling and deblurring on held-out frames, and print the docs' tables."""

import argparse
import statistics
from pathlib import Path

import torch
from clips import clip_frames
from figures import markdown
from torch.nn import functional

from pkf_torch import metrics
from pkf_torch.video import Blur, Downsample, DropFrames, Noise, Restorer, Scene

FITTED, HELD_OUT = 180, 50
GAP = slice(20, 30)


def split(path):
    """A scene fitted to the first frames, and the frames that follow."""
    frames = (
        frame[:, : frame.shape[1] // 4 * 4, : frame.shape[2] // 4 * 4] for frame in clip_frames(path, FITTED + HELD_OUT)
    )
    scene = Scene.fit(frame for _, frame in zip(range(FITTED), frames, strict=False))
    return scene, torch.stack(list(frames))


def restore(frames, realism, **options):
    return Restorer.pretrained(realism=realism, **options)(frames, generator=torch.Generator().manual_seed(0))


def degrade(clean, degradation):
    return (Noise(5 / 255)(degradation(clean), generator=torch.Generator().manual_seed(1)) * 255).round() / 255


def enlarge(clean, scale, scene):
    small = degrade(clean, Downsample(scale))
    bicubic = metrics.psnr(functional.interpolate(small, scale_factor=scale, mode="bicubic").clamp(0, 1), clean)
    plain, real = (restore(small, realism, scale=scale, scene=scene) for realism in (0, 1))
    return [
        bicubic,
        metrics.psnr(plain, clean) - bicubic,
        metrics.psnr(real, clean) - bicubic,
        metrics.detail(real, clean),
        metrics.flicker(real, clean),
    ]


def gap(clean, **options):
    clean = clean[: GAP.stop + 6]
    seen, truth = DropFrames(range(GAP.start, GAP.stop))(clean), clean[GAP]
    held = metrics.psnr(clean[GAP.start - 1].expand_as(truth), truth)
    plain, real = (restore(seen, realism, **options) for realism in (0, 1))
    steps = [clip.diff(dim=0).square().mean((1, 2, 3)).sqrt() for clip in (real[GAP.start - 1 :], clean)]
    return [
        held,
        metrics.psnr(plain[GAP], truth) - held,
        metrics.detail(real[GAP], truth),
        metrics.flicker(real[GAP], truth),
        float(steps[0].max() / steps[1].mean()),
    ]


def deblur(clean):
    blurred = degrade(clean, Blur(1.5))
    before = metrics.psnr(blurred, clean)
    return [before, *(metrics.psnr(restore(blurred, 0, blur=blur), clean) - before for blur in (0, 1.5))]


ENLARGED = ["bicubic, dB", "gain at 0", "gain at 1", "detail at 1", "flicker at 1"]
FILLED = ["holding, dB", "gain at 0", "detail at 1", "flicker at 1", "largest step at 1"]
TABLES = {
    "scene-scale": ("4× with a scene", ENLARGED, lambda scene, clean: enlarge(clean, 4, scene)),
    "scene-gap": ("Gap, with a scene", FILLED, lambda scene, clean: gap(clean, scene=scene)),
    "gap": ("Gap, with no scene", FILLED, lambda scene, clean: gap(clean, fill_gaps=True)),
    "blur": ("Blur 1.5", ["input, dB", "denoised", "with --blur"], lambda scene, clean: deblur(clean[:20])),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path, help="clean clips; all but blur need a fixed camera")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    tables = {name: {} for name in options.tables}
    with torch.inference_mode():
        for path in options.clips:
            needs_scene = any(name.startswith("scene") for name in tables)
            scene, clean = split(path) if needs_scene else (None, torch.stack(list(clip_frames(path, HELD_OUT))))
            for name, rows in tables.items():
                rows[path.stem] = TABLES[name][2](scene, clean)
    for name, rows in tables.items():
        title, header, _ = TABLES[name]
        columns = list(zip(*rows.values(), strict=True))
        rows |= {"mean": list(map(statistics.mean, columns)), "median": list(map(statistics.median, columns))}
        print(markdown([title, *header], {clip: [f"{value:.2f}" for value in row] for clip, row in rows.items()}))
