"""Measure `--tape` on a simulated tape, and on clean clips."""

import argparse
import statistics
from pathlib import Path

import numpy as np
import torch
from clips import crops
from figures import markdown
from film import woven
from scipy import ndimage

from pkf_torch.metrics import psnr
from pkf_torch.ops.imaging import mix_channels
from pkf_torch.ops.yuv import BT601, yuv_matrix
from pkf_torch.video import Restorer
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.interlacing import deinterlaced

# In pixels, along the lines.
LUMA_BLUR = 0.7
CHROMA_BLUR = 3.0
CHROMA_DELAY = 3.0
JITTER = 0.8
WOBBLE = 0.6
# In levels of 255.
NOISE = (3, 2, 2)
DROPOUTS = 3


def moved_lines(planes, shifts):
    """Each line of (time, planes, rows, columns) moved to the right by its own shift, exactly, in the spectrum."""
    padded = np.pad(planes, [(0, 0)] * 3 + [(16, 16)], "edge")
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(padded.shape[3]) * shifts[:, None, :, None])
    return np.fft.irfft(np.fft.rfft(padded) * turn, padded.shape[3])[..., 16:-16]


def taped(clean):
    """Interlaced frames of 8 bits, top field first."""
    random = np.random.default_rng(0)
    matrix = yuv_matrix(BT601)
    planes = mix_channels(matrix, clean).numpy()
    time, _, rows, columns = planes.shape
    luma = ndimage.gaussian_filter1d(planes[:, :1], LUMA_BLUR)
    chroma = moved_lines(ndimage.gaussian_filter1d(planes[:, 1:], CHROMA_BLUR), np.full((time, rows), CHROMA_DELAY))
    noise = random.normal(size=planes.shape)
    noise[:, 1:] = ndimage.gaussian_filter1d(noise[:, 1:], CHROMA_BLUR)
    noise *= np.reshape(NOISE, (3, 1, 1)) / 255 / noise.std((0, 2, 3), keepdims=True)
    planes = np.concatenate([luma, chroma], 1) + noise
    wobble = ndimage.gaussian_filter1d(random.normal(size=(time, rows)), 6)
    planes = moved_lines(planes, JITTER * random.normal(size=(time, rows)) + WOBBLE * wobble / wobble.std())
    for frame in planes:
        for row, left, length in random.integers((0, 0, 8), (rows - 1, columns, 60), (DROPOUTS, 3)):
            frame[:, row : row + 2, left : left + length] = np.reshape([0.9, 0, 0], (3, 1, 1))
    frames = woven(mix_channels(matrix.inverse(), torch.from_numpy(planes).float()).clamp(0, 1))
    return (255 * frames).round() / 255


def restored(frames, preset, **options):
    """A picture for each field, as the command gives them."""
    fields = Restorer.pretrained(preset=preset, realism=0, interlaced=True, dust=True, **options)(frames)
    pairs = deinterlaced(((Frame(picture, order="tff"), picture) for picture in fields), each_field=True)
    return torch.stack([picture for _, picture in pairs])


def table(options):
    rows = {}
    for name, clean in crops(options.folder):
        frames = taped(clean)
        without, with_it = (psnr(restored(frames, options.preset, tape=tape), clean) for tape in (False, True))
        plain, treated = (Restorer.pretrained(preset=options.preset, tape=tape)(clean) for tape in (False, True))
        rows[name] = [without, with_it - without, psnr(treated, plain)]
    rows = {name: [f"{value:.2f}".replace("inf", "the same") for value in row] for name, row in rows.items()} | {
        "mean": [*(f"{statistics.mean(row[column] for row in rows.values()):.2f}" for column in (0, 1)), ""]
    }
    print(markdown(["PSNR, dB", "`--dust`", "Gain with `--tape`", "Clean clip: with against without"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean clips")
    parser.add_argument("--preset", default="balanced")
    with torch.inference_mode():
        table(parser.parse_args())
