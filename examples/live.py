"""Restore frames one at a time as they arrive, and carry on when one is lost."""

import torch

from pkf_torch.metrics import psnr
from pkf_torch.video import Noise, Restorer
from pkf_torch.video.demo.water import water_frames

torch.manual_seed(0)
restorer = Restorer.pretrained(realism=0.5, fill_gaps=True)
state = restorer.initial_state()
for index, truth in enumerate(water_frames(20, 128)):
    frame = torch.full_like(truth, torch.nan) if index == 15 else Noise(25 / 255)(truth)
    restored, state = restorer.step(frame, state)
    quality = psnr(restored[None], truth[None])
    print(f"frame {index}: noise level {255 * restorer.noise_level(state):.0f}, PSNR {quality:.1f} dB")
    assert quality > 26
