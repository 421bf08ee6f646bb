"""Measure dust, scratches, flicker and interlacing beside FFmpeg, on made damage. Needs the `ffmpeg` program."""

import argparse
import itertools
import math
import statistics
from pathlib import Path

import damage
import torch
from clips import crops
from damage import as_pictures
from figures import markdown
from restorer import remembered, restore_420

from pkf_torch.metrics import psnr
from pkf_torch.ops.imaging import bicubic, downsample, upsample
from pkf_torch.video import Restorer
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.interlacing import deinterlaced

DUST_PEERS = ["tmedian=1", "tmedian=2", "median=1", "median=2", *(f"removegrain={mode}" for mode in (1, 2, 4, 17))]
FLICKER_PEERS = [f"deflicker=size={size}" for size in (3, 5, 9, 15, 23)]
INTERLACED_PEERS = [f"bwdif=send_frame:tff:all,nlmeans={strength}:5:5:11" for strength in (4, 6, 9)]


def dusty(clean, generator):
    """Ten specks and one streak a frame, dark or bright."""
    clip = clean.clone()
    height, width = clean.shape[2:]
    y, x = torch.arange(height)[:, None], torch.arange(width)
    for frame, mark in itertools.product(clip, range(11)):
        across, down, size, shade = torch.rand(4, generator=generator).tolist()
        reach = (0.8, 20 + 40 * size) if mark == 10 else (1 + 3 * size,) * 2
        distance = torch.hypot((x - across * width) / reach[0], (y - down * height) / reach[1])
        frame.lerp_(torch.full_like(frame, round(shade)), 0.9 * (3 - 3 * distance).clamp(0, 1))
    return clip


def flickering(clean, generator, cells):
    gains = 0.06 * torch.randn(len(clean), 1, cells, cells, generator=generator)
    return (clean * (1 + upsample(bicubic(bicubic(gains, 2), 2), clean.shape[2:]))).clamp(0, 1)


def scratched(clean, generator):
    """Three scratches of the full height, which wander."""
    columns = torch.arange(clean.shape[3])
    for place, width, shade, opacity in ((50.3, 1.2, 1.0, 0.35), (120, 2.0, 0.0, 0.6), (200.5, 1.6, 1.0, 0.7)):
        places = place + 0.4 * torch.randn(len(clean), 1, 1, 1, generator=generator).cumsum(0)
        cover = (width / 2 + 0.5 - (columns - places).abs()).clamp(0, 1)
        clean = torch.lerp(clean, torch.tensor(shade), opacity * cover)
    return clean


def alone(**options):
    """The option without the denoiser."""
    return Restorer.pretrained(preset="fast", strength=0, **options)


def woven(clean):
    """Every second frame's top field, with the next frame's bottom field."""
    frames = clean[0::2].clone()
    frames[..., 1::2, :] = clean[1::2, :, 1::2]
    return frames


def by_fields(frames):
    restored = Restorer.pretrained(realism=0, interlaced=True)(as_pictures(frames))
    pairs = deinterlaced(((Frame(picture, order="tff"), picture) for picture in restored), each_field=False)
    return damage.to_420([picture for _, picture in pairs])


def cases(clean):
    """Each kind's damaged frames, its truth, our restoration, and FFmpeg's settings."""
    generator = torch.Generator().manual_seed(0)
    truth = damage.to_420(clean)

    def ours(**options):
        return lambda frames: restore_420(Restorer.pretrained(realism=0, **options), frames)

    yield (
        "Dust, with noise 2",
        damage.noisy(damage.to_420(dusty(clean, generator)), (2, 2, 2)),
        truth,
        ours(dust=True),
        DUST_PEERS,
    )
    for name, cells in (("Even flicker of 6%", 1), ("Flicker that varies across the picture", 3)):
        yield name, damage.to_420(flickering(clean, generator, cells)), truth, ours(deflicker=True), FLICKER_PEERS
    yield (
        "Interlaced, with noise 8",
        damage.noisy(damage.to_420(woven(clean)), (8, 8, 8)),
        truth[::2],
        by_fields,
        INTERLACED_PEERS,
    )


def gains_table(options):
    gains = {}
    for name, clean in crops(options.folder):
        for kind, frames, truth, restore, peers in cases(clean):
            if options.only and options.only.lower() not in kind.lower():
                continue

            def best(frames=frames, truth=truth, peers=peers):
                # tmedian leaves out the frames at both ends, which then count as they came.
                outputs = (damage.through_ffmpeg(frames, peer) for peer in peers)
                return max(damage.psnr_420(padded(output, frames), truth) for output in outputs)

            before = damage.psnr_420(frames, truth)
            peer = remembered(options, f"{name}, {kind}", best)
            gains.setdefault(kind, []).append((damage.psnr_420(restore(frames), truth) - before, peer - before))
    print(damage.beside_ffmpeg(gains))


def padded(output, frames):
    lost = len(frames) - len(output)
    return [*frames[: lost // 2], *output, *frames[len(frames) - (lost - lost // 2) :]]


def with_mean(rows, form):
    rows["mean"] = [statistics.mean(column) for column in zip(*rows.values(), strict=True)]
    return {name: [shape.format(value) for shape, value in zip(form, row, strict=True)] for name, row in rows.items()}


def clean_table(options):
    rows = {}
    for name, clean in crops(options.folder):
        marked = [(alone(**{kind: True})(clean) != clean).any(1).float().mean() for kind in ("dust", "scratches")]
        change = (alone(deflicker=True)(clean) - clean).square().mean().sqrt()
        rows[name] = [*map(float, marked), 255 * float(change)]
    header = ["Clean clip", "Pixels that `--dust` changes", "`--scratches`", "RMS change of `--deflicker`, of 255"]
    print(markdown(header, with_mean(rows, ["{:.3%}", "{:.3%}", "{:.2f}"])))


def left_table(options):
    """Flicker is judged by the error's change from frame to frame, and scratches by their contrast."""
    left = {}
    for _, clean in crops(options.folder):
        marks = scratched(clean, torch.Generator().manual_seed(0)) - clean
        kept = ((alone(scratches=True)(clean + marks) - clean) * marks).sum() / marks.square().sum()
        left.setdefault("Scratches", []).append(float(kept))
        clean = 0.9 * downsample(clean, 2)
        time = torch.arange(len(clean))[:, None, None, None]
        down = torch.linspace(0, 1, clean.shape[2])[:, None]
        gains = {
            "Every other frame 10% darker": 1 - 0.1 * (time % 2),
            "Every third 10% darker": 1 - 0.1 * (time % 3 == 0),
            "Every ninth half as bright": 1 - 0.5 * (time % 9 == 4),
            "Bands at 24 frames a second": 1 + 0.08 * torch.sin(2 * math.pi * (100 * time / 24 + 3 * down)),
            "Bands at 30": 1 + 0.08 * torch.sin(2 * math.pi * (100 * time / 30 + 3 * down)),
        }
        seen = torch.stack([clean * gain for gain in gains.values()])
        before, after = (
            (clips - clean).diff(dim=1).flatten(1).norm(dim=1) for clips in (seen, alone(deflicker=True)(seen))
        )
        for kind, share in zip(gains, (after / before).tolist(), strict=True):
            left.setdefault(kind, []).append(share)
    rows = {
        kind: [f"{pick(shares):.0%}" for pick in (statistics.mean, statistics.median, max)]
        for kind, shares in left.items()
    }
    print(markdown(["Share that is left", "mean", "median", "worst clip"], rows))


def fields_table(options):
    rows = {}
    for name, clean in crops(options.folder):
        truth = damage.planes_of(damage.to_420(clean))[0][:, None]
        frames = woven(truth)
        grey = torch.full((len(frames), frames.shape[2] // 2, frames.shape[3] // 2), 128.0)
        peer = damage.through_ffmpeg(damage.from_planes([frames[:, 0], grey, grey]), "bwdif=1:tff:all")
        pairs = deinterlaced(((Frame(picture, order="tff"), picture) for picture in frames / 255), each_field=True)
        ours = torch.stack([(255 * picture).round() for _, picture in pairs])
        theirs, found = (psnr(output / 255, truth / 255) for output in (damage.planes_of(peer)[0][:, None], ours))
        rows[name] = [theirs, found - theirs]
    print(markdown(["Clean and interlaced", "bwdif, dB", "Our gain"], with_mean(rows, ["{:.2f}"] * 2)))


TABLES = {"gains": gains_table, "left": left_table, "fields": fields_table, "clean": clean_table}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean clips")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--only", help="only the kinds of damage with this in their name")
    parser.add_argument("--peers", type=Path, default=Path("results/peers.json"), help="where FFmpeg's scores are kept")
    options = parser.parse_args()
    with torch.inference_mode():
        for table in options.tables:
            TABLES[table](options)
