"""Measure the filling of lost frames and of masks beside FFmpeg, without the denoiser. Needs the `ffmpeg` program."""

import argparse
import statistics
from pathlib import Path

import damage
import torch
from clips import FRAMES, SIDE, clip_frames, clips_in, crops
from damage import as_pictures
from figures import markdown
from restorer import remembered

from pkf_torch.metrics import psnr
from pkf_torch.video import DropFrames, Mask, Restorer

INTERPOLATORS = ["mc_mode=aobmc:vsbmc=1:scd=none", "mc_mode=aobmc:me_mode=bidir:vsbmc=1:scd=none"]
# minterpolate gives nothing for the last gap that it is shown.
SHOWN, JUDGED = 21, 16
LEFT, TOP, WIDTH, HEIGHT = 96, 60, 64, 32
PAN = 8


def filled(frames, **options):
    restorer = Restorer.pretrained(preset="fast", realism=0, strength=0, fill_lookahead=12, **options)
    return damage.to_420(restorer(frames, generator=torch.Generator().manual_seed(0)))


def luma(frames):
    return damage.planes_of(frames)[0][:, None] / 255


def lost_table(options):
    rows = {}
    for name, clean in crops(options.folder):
        truth = damage.to_420(clean[:SHOWN])
        rows[name] = []
        for step in (2, 4):
            lost = [index for index in range(JUDGED) if index % step]

            def score(frames, lost=lost, truth=truth):
                return psnr(luma(frames)[lost], luma(truth)[lost])

            def best(step=step, truth=truth, score=score):
                filters = (f"minterpolate=fps={25 * step}:{settings}" for settings in INTERPOLATORS)
                return max(score(damage.through_ffmpeg(truth[::step], filter)) for filter in filters)

            peer = remembered(options, f"{name}, {step - 1} lost", best)
            ours = score(filled(DropFrames(lost)(as_pictures(truth[: JUDGED + 1])), fill_gaps=True))
            rows[name] += [peer, ours - peer]
    show(["Lost frames", "One: minterpolate, dB", "our gain", "Three: minterpolate, dB", "our gain"], rows)


def logo_gains(clean):
    truth = damage.to_420(clean)
    hidden = torch.zeros(clean.shape[2:], dtype=torch.bool)
    hidden[TOP : TOP + HEIGHT, LEFT : LEFT + WIDTH] = True
    # delogo keeps its box's outermost pixels.
    peer = damage.through_ffmpeg(truth, f"delogo=x={LEFT - 1}:y={TOP - 1}:w={WIDTH + 2}:h={HEIGHT + 2}")
    ours = filled(Mask(hidden)(as_pictures(truth)), fill_masks=True)
    box = (..., slice(TOP, TOP + HEIGHT), slice(LEFT, LEFT + WIDTH))
    theirs, found = (psnr(luma(frames)[box], luma(truth)[box]) for frames in (peer, ours))
    return [theirs, found - theirs]


def logo_table(options):
    rows = {}
    for path in clips_in(options.folder):
        clip = torch.stack(list(clip_frames(path, FRAMES)))
        top, left = ((side - SIDE) // 2 for side in clip.shape[2:])
        if clip.shape[3] >= SIDE + PAN * (FRAMES - 1):
            start = max(left - PAN * FRAMES // 2, 0)
            clip = clip[:, :, top : top + SIDE]
            panned = [frame[..., start + PAN * time :][..., :SIDE] for time, frame in enumerate(clip)]
            rows[path.stem] = logo_gains(torch.stack(panned)) + logo_gains(clip[..., left : left + SIDE])
    show(["A logo's box", "Panned: delogo, dB", "our gain", "As shot: delogo, dB", "our gain"], rows)


def show(header, rows):
    columns = list(zip(*rows.values(), strict=True))
    rows |= {"mean": map(statistics.mean, columns), "median": map(statistics.median, columns)}
    print(markdown(header, {name: [f"{value:.2f}" for value in row] for name, row in rows.items()}))


TABLES = {"lost": lost_table, "logo": logo_table}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean clips")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--peers", type=Path, default=Path("results/peers.json"), help="where FFmpeg's scores are kept")
    options = parser.parse_args()
    with torch.inference_mode():
        for table in options.tables:
            TABLES[table](options)
