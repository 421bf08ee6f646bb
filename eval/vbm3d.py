"""Two passes of V-BM3D, told the noise level, through VapourSynth.

It needs Python 3.12, `vapoursynth==77` and `vapoursynth-bm3dcpu==2.17`, and nothing of this project, so it runs as a
program of its own: python vbm3d.py NOISY.npy LEVEL OUT.npy, on (time, 3, height, width) in [0, 1].
"""

import sys

import numpy as np
import vapoursynth as vs

RADIUS = 3
OPPONENT = np.array([[3**-0.5] * 3, [2**-0.5, 0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]], np.float32)


def as_clip(frames):
    _, _, height, width = frames.shape
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.YUV444PS, length=len(frames))

    def fill(n, f):
        frame = f.copy()
        for plane in range(3):
            np.copyto(np.asarray(frame[plane]), frames[n, plane])
        return frame

    return blank.std.ModifyFrame(blank, fill)


def unclipped(estimate, sigma):
    """Clipping noise at black and white shifts its mean. This inverts that shift."""
    values = np.linspace(-0.2, 1.2, 281)
    points = np.linspace(-5, 5, 401)
    weights = np.exp(-(points**2) / 2)
    means = np.clip(values[:, None] + sigma * points, 0, 1) @ weights / weights.sum()
    return np.interp(estimate, means, values).clip(0, 1)


noisy, level = np.load(sys.argv[1]), float(sys.argv[2])
colours = np.einsum("ij,tjhw->tihw", OPPONENT, noisy)
# At a clip's ends the plugin repeats a frame, noise and all. Frames that match nothing keep it from that.
padding = np.full((RADIUS, *colours.shape[1:]), 50, np.float32)
clip = as_clip(np.concatenate([padding, colours, padding]))
basic = vs.core.bm3dcpu.BM3Dv2(clip, sigma=[1.6 * level] * 3, radius=RADIUS, block_step=4, chroma=True)
final = vs.core.bm3dcpu.BM3Dv2(clip, ref=basic, sigma=[1.1 * level] * 3, radius=RADIUS, block_step=3, chroma=True)
frames = np.array([[np.array(frame[plane]) for plane in range(3)] for frame in final[RADIUS:-RADIUS].frames()])
np.save(sys.argv[3], unclipped(np.einsum("ji,tjhw->tihw", OPPONENT, frames), level / 255).astype(np.float32))
