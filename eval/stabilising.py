"""Measure the stabiliser beside FFmpeg's deshake and vidstab, on made shake. Needs OpenCV and the `ffmpeg` program."""

import argparse
import math
import statistics
import tempfile
from pathlib import Path

import cv2
import damage
import numpy as np
import torch
from clips import clip_frames, clips_in
from figures import markdown
from restorer import remembered
from scipy import ndimage, signal

from pkf_torch.video import Noise, Stabiliser

FRAMES = 72
SIZE = (240, 288)
PAN = 1.25
SHAKE = 3
# The output's place is measured this far within its edges, where no stabiliser has to invent anything.
MARGIN = 32
# The shake's correlation from frame to frame, its RMS angle in degrees, and whether something crosses the picture.
CASES = {
    "White shake": (0, 0, False),
    "Slower shake that also turns": (0.7, 0.4, False),
    "White shake, and something crosses": (0, 0, True),
}
DESHAKE = [f"deshake=rx=32:ry=32:blocksize={size}:contrast={least}" for size in (8, 16) for least in (20, 125)]
DETECT = ["shakiness=10:accuracy=15:stepsize=1:mincontrast=0.1", "shakiness=5:accuracy=15"]
TRANSFORM = [f"smoothing={frames}:optzoom=0:interpol=bicubic" for frames in (15, 24, 36)]


def view(picture, shift, angle=0.0):
    """The middle of a picture, from a camera that is moved by (x, y) pixels and turned. SciPy's splines sample it."""
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    offset = (np.array(picture.shape[1:]) - 1) / 2 + shift[::-1] - turn @ ((np.array(SIZE) - 1) / 2)
    planes = [ndimage.affine_transform(plane, turn, offset, SIZE, mode="mirror") for plane in picture.numpy()]
    return torch.from_numpy(np.stack(planes)).clamp(0, 1)


def filmed(picture, correlation, degrees, crosses):
    """A shaky pan; the same without the shake; and in each frame, the part that shows only the background."""
    shake = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(FRAMES, 3)), axis=0)
    shake = shake / shake.std(0) * [SHAKE, SHAKE, math.radians(degrees)]
    shaky, steady, background = [], [], np.zeros((FRAMES, *SIZE), np.uint8)
    background[:, MARGIN:-MARGIN, MARGIN:-MARGIN] = 1
    for time, (*jolt, angle) in enumerate(shake):
        pan = np.array([PAN * (time - FRAMES / 2), 0])
        scene = picture.clone()
        if crosses:
            # It covers a fifth of the view, and bobs as a walker does.
            top, left = 100 + round(4 * math.sin(time)), picture.shape[2] // 2 + 60 - 3 * time
            scene[:, top : top + 150, left : left + 92] = picture[:, 100:250, 150:242].flip(1, 2)
            changed = ndimage.maximum_filter(view((scene != picture).float(), pan)[0].numpy() > 0.1, 25)
            background[time][changed] = 0
        shaky.append(view(scene, pan + jolt, angle))
        steady.append(view(scene, pan))
    noisy = Noise(2 / 255)(torch.stack(shaky), generator=torch.Generator().manual_seed(0))
    return damage.to_420(noisy.clamp(0, 1)), damage.to_420(steady), background


def offsets(frames, steady, background):
    """How far four points of each frame are from where they are in the steady pan, by OpenCV: (time, 8)."""
    points = np.array([[x * SIZE[1], y * SIZE[0], 1] for x in (0.25, 0.75) for y in (0.25, 0.75)]).T
    found = []
    for ours, true, mask in zip(
        *(damage.planes_of(each)[0].numpy() for each in (frames, steady)), background, strict=True
    ):
        (x, y), _ = cv2.phaseCorrelate(true * 1, ours * 1, cv2.createHanningWindow(SIZE[::-1], cv2.CV_32F))
        fits = []
        for start in ((x, y), (0, 0)):
            pose = np.column_stack([np.eye(2), start]).astype(np.float32)
            try:
                fits.append(cv2.findTransformECC(true, ours, pose, cv2.MOTION_AFFINE, (3, 40, 1e-5), mask, 5))
            except cv2.error:
                fits.append((0, pose))
        found.append((max(fits, key=lambda fit: fit[0])[1] @ points - points[:2]).flatten())
    return np.array(found)


def unrest(found):
    """The RMS of the steps from frame to frame and of the places, both about a steady drift; and that drift in x."""
    drift = np.polyfit(np.arange(len(found)), found[:, :4].mean(1), 1)[0]
    return np.diff(found, axis=0).std(0).mean(), signal.detrend(found, axis=0).std(0).mean(), drift


def by_vidstab(frames):
    with tempfile.TemporaryDirectory() as folder:
        for detect in DETECT:
            damage.through_ffmpeg(frames, f"vidstabdetect={detect}:result={folder}/path")
            for transform in TRANSFORM:
                yield damage.through_ffmpeg(frames, f"vidstabtransform={transform}:input={folder}/path")


def shake_table(options):
    methods = {
        "Ours": lambda frames: [damage.to_420(Stabiliser()(damage.as_pictures(frames)))],
        "deshake": lambda frames: (damage.through_ffmpeg(frames, setting) for setting in DESHAKE),
        "vidstab": by_vidstab,
    }
    scores = {}
    for path in clips_in(options.folder):
        picture = next(clip_frames(path))
        if picture.shape[1] < 360 or picture.shape[2] < 420:
            continue
        for case, settings in CASES.items():
            frames, *truth = filmed(picture, *settings)
            steps, places, _ = unrest(offsets(frames, *truth))
            for name, method in methods.items():

                def best(method=method, frames=frames, truth=truth):
                    tried = np.abs([unrest(offsets(output, *truth)) for output in method(frames)])
                    return tried.min(0).tolist()

                left = best() if name == "Ours" else remembered(options, f"{path.stem}, {case}, {name}", best)
                scores.setdefault(f"{case}: {name}", []).append(np.array(left) / [steps, places, PAN])
    rows = {
        name: [f"{statistics.mean(shares):.1%} ({max(shares):.1%})" for shares in zip(*clips, strict=True)]
        for name, clips in scores.items()
    }
    print(markdown(["Mean (worst clip)", "Left in the steps", "Left in the places", "Error of the pan's speed"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean clips")
    parser.add_argument("--peers", type=Path, default=Path("results/peers.json"), help="where FFmpeg's scores are kept")
    with torch.inference_mode():
        shake_table(parser.parse_args())
