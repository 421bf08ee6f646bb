"""The restorer as a deepinv reconstructor. Needs the `deepinv` extra."""

import deepinv
import torch

from pkf_torch.metrics import psnr
from pkf_torch.video import Restorer
from pkf_torch.video.demo.water import water_frames


class VideoReconstructor(deepinv.models.Reconstructor):
    """deepinv's video is (batch, channels, time, height, width)."""

    def __init__(self, **options):
        super().__init__()
        self.restorer = Restorer.pretrained(**options)

    def forward(self, y, physics, **kwargs):
        return self.restorer(y.transpose(1, 2)).transpose(1, 2)


torch.manual_seed(0)
x = torch.stack(list(water_frames(8, 96)), 1)[None]
physics = deepinv.physics.Denoising(deepinv.physics.GaussianNoise(sigma=0.08))
y = physics(x)
before, after = (
    psnr(video[0].transpose(0, 1), x[0].transpose(0, 1)) for video in (y, VideoReconstructor()(y, physics))
)
print(f"PSNR: {before:.1f} dB before, {after:.1f} dB after")
assert after > before + 6
