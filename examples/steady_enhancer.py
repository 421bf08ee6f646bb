"""Steady a photo enhancer that treats each frame alone. Pass a video, or it pans over a photograph."""

import sys

import numpy as np
import torch
from PIL import Image, ImageFilter, ImageOps
from sklearn.datasets import load_sample_image

from pkf_torch import metrics
from pkf_torch.video import Downsample, Noise, TemporalConsistency, read_video


def enhance(frame):
    """Pillow's automatic contrast, enlarging and sharpening. Each reacts to the frame's own noise."""
    image = Image.fromarray((255 * frame).round().byte().permute(1, 2, 0).numpy())
    image = ImageOps.autocontrast(image).resize((2 * image.width, 2 * image.height), Image.Resampling.LANCZOS)
    return torch.tensor(np.array(image.filter(ImageFilter.UnsharpMask(2, 120, 4)))).permute(2, 0, 1) / 255


torch.manual_seed(0)
if __name__ == "__main__" and sys.argv[1:]:
    clip = read_video(sys.argv[1], frames=24)
else:
    photograph = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1) / 255
    clip = torch.stack([photograph[:, 100:292, 60 + 3 * time : 316 + 3 * time] for time in range(16)])
inputs = Noise(5 / 255)(0.2 + 0.5 * Downsample(2)(clip))

outputs = torch.stack([enhance(frame) for frame in inputs])
steady = TemporalConsistency()(outputs, guide=inputs)

before, after = (metrics.warping_error(video, guide=clip) for video in (outputs, steady))
print(f"warping error {before:.4f} -> {after:.4f}, with {metrics.detail(steady, outputs):.0%} of the detail")
assert after < 0.7 * before
