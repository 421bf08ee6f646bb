"""Draw the README's before-and-after picture from the rendered lake, which the restorer was not trained on."""

from pathlib import Path

import torch

from pkf_torch.video import Noise, Restorer, write_video
from pkf_torch.video.demo.water import water_frames
from pkf_torch.video.panels import grid

torch.manual_seed(0)
noisy = Noise(35 / 255)(torch.stack(list(water_frames(30, 448)))[:, :, 56:336])
picture = grid([noisy[-1], Restorer.pretrained(realism=0.5)(noisy)[-1]], ["noise 35", "pkf restore"], 2)
write_video(Path(__file__).parents[1] / "docs/figures/before_after.png", [picture], overwrite=True)
