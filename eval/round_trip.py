"""Pass each frame of some clips through Stable Diffusion's autoencoder, and write a folder for eval/steady.py."""

import argparse
from pathlib import Path

import torch
from clips import crop
from diffusers import AutoencoderKL

from pkf_torch.video import write_video

# The autoencoder takes seconds for each frame, even of this size.
PART = (slice(16), slice(None), slice(64, 192), slice(64, 192))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, nargs="+")
    parser.add_argument("-o", "--out", type=Path, default=Path("results/round_trip"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    autoencoder = AutoencoderKL.from_pretrained("stabilityai/sd-vae-ft-mse").eval()
    for path in options.clips:
        truth = crop(path)[PART]
        with torch.inference_mode():
            made = torch.cat([autoencoder(2 * frame - 1).sample / 2 + 0.5 for frame in truth.split(1)]).clamp(0, 1)
        for part, clip in {"truth": truth, "input": truth, "enhanced": made}.items():
            write_video(options.out / f"{path.stem.removesuffix('_truth')}_{part}.mkv", clip, lossless=True)
