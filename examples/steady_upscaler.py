"""Enlarge with an image model inside the restorer. Pass a model's file, or a sharpener with grain stands in for one."""

import sys

import torch
from sklearn.datasets import load_sample_image
from torch.nn import functional

from pkf_torch import metrics
from pkf_torch.video import Downsample, Noise, Restorer


def upscaler(pictures):
    """Like many models, it sharpens, tints the picture and invents other texture in each frame."""
    large = functional.interpolate(pictures, scale_factor=4, mode="bicubic")
    edges = large - functional.avg_pool2d(large, 5, 1, 2, count_include_pad=False)
    return large + edges * (1 + torch.randn_like(large[:, :1])) + torch.tensor([0.03, 0, -0.03])[:, None, None]


torch.manual_seed(0)
enhancer = sys.argv[1] if __name__ == "__main__" and sys.argv[1:] else upscaler
restorer = Restorer.pretrained(enhancer=enhancer, realism=0.8)

photograph = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1) / 255
clip = torch.stack([photograph[:, 120:248, 100 + time : 228 + time] for time in range(8)])
small = Noise(2 / 255)(Downsample(restorer.scale)(clip))

alone, restored = restorer.enhancer(small), restorer(small)
for name, video in {"alone": alone, "restored": restored}.items():
    print(f"{name}: {metrics.psnr(video, clip):.1f} dB, warping error {metrics.warping_error(video, guide=clip):.4f}")
assert metrics.psnr(restored, clip) > metrics.psnr(alone, clip)
