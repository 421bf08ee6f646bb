"""Draw the README's before-and-after pictures, from scenes that the restorer was not trained on."""

from pathlib import Path

import torch
from skimage import data

from pkf_torch.ops.imaging import bicubic, resize
from pkf_torch.video import Noise, Restorer, write_video
from pkf_torch.video.demo.water import water_frames
from pkf_torch.video.panels import grid

FIGURES = Path(__file__).parents[1] / "docs/figures"

torch.manual_seed(0)
noisy = Noise(35 / 255)(torch.stack(list(water_frames(30, 448)))[:, :, 56:336])
picture = grid([noisy[-1], Restorer.pretrained(preset="best")(noisy)[-1]], ["noise 35", "--preset best"], 2)
write_video(FIGURES / "before_after.png", [picture], overwrite=True)

# From the Middlebury stereo set of 2014, by Scharstein and others, who allow its pictures to be published.
motorcycle = torch.tensor(data.stereo_motorcycle()[0]).permute(2, 0, 1) / 255
pan = torch.stack([motorcycle[:, 90 + time :, 130 + 3 * time :][:, :280, :448] for time in range(12)])
small = (resize(pan, (70, 112)) * 255).round() / 255
large = Restorer.pretrained(preset="best", scale=4)(small)
picture = grid([bicubic(small, 4)[-1].clamp(0, 1), large[-1]], ["bicubic, 4 times", "--preset best --scale 4"], 2)
write_video(FIGURES / "enlarging.png", [picture], overwrite=True)
