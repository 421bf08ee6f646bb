"""The paper's prediction video in an autoencoder's latent space: noisy frames stop, and three filters carry on.

    pip install ".[latents]"
    python examples/latent_prediction.py lake.mp4 --out prediction

The clip should come from a fixed camera. The first run downloads Stable Diffusion's autoencoder, of 335 MB.
"""

import argparse
import hashlib
from pathlib import Path

import numpy as np
import torch
from diffusers import AutoencoderKL
from torch.nn import functional
from tqdm import tqdm

import pkf_torch as pkf
from pkf_torch import learning
from pkf_torch.metrics import psnr
from pkf_torch.video import read_video, write_video
from pkf_torch.video.panels import grid

FILTERS = {"Kalman": pkf.KalmanFilter, "tic": pkf.TicFilter, "PKF": pkf.PerceptualKalmanFilter}


def predict(clean, observed, fitted, rank, gap):
    """Each filter's latents for the steps after `fitted`. All are (time, channels, height, width)."""
    model = learning.fit_pairs(clean[None, :fitted], observed[None, :fitted], rank=rank)
    y = observed[fitted:].clone()
    y[-gap:] = torch.nan
    return {name: make(model)(y) for name, make in FILTERS.items()}


def central_square(picture, size):
    _, height, width = picture.shape
    side = min(height, width)
    square = picture.narrow(1, (height - side) // 2, side).narrow(2, (width - side) // 2, side)
    return functional.interpolate(square[None], (size, size), mode="bicubic", antialias=True)[0].clamp(0, 1)


def encode(autoencoder, frames, stem):
    """Encoding is slow, so the latents are kept, under a name that changes with the frames and the weights."""
    digest = hashlib.sha256(frames.numpy().tobytes() + autoencoder.encoder.conv_in.weight.cpu().numpy().tobytes())
    path = stem.with_name(f"{stem.name}-{digest.hexdigest()[:8]}.npy")
    if not path.exists():
        chunks = tqdm(frames.split(4), f"encoding the {stem.name} frames")
        latents = [autoencoder.encode(2 * chunk.to(autoencoder.device) - 1).latent_dist.mean for chunk in chunks]
        np.save(path, torch.cat(latents)[None].cpu().numpy())
    return torch.from_numpy(np.load(path))[0]


def decode(autoencoder, latents, name):
    chunks = tqdm(latents.to(autoencoder.device).split(4), f"decoding {name}")
    return torch.cat([(autoencoder.decode(chunk).sample.cpu() + 1) / 2 for chunk in chunks]).clamp(0, 1)


def motion(frames):
    return float(frames.diff(dim=0).square().mean())


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clip", type=Path)
    parser.add_argument("--out", type=Path, default=Path("prediction"), help="a folder for the video and the latents")
    parser.add_argument("--autoencoder", default="stabilityai/sd-vae-ft-mse", help="an AutoencoderKL's name or folder")
    parser.add_argument("--size", type=int, default=128, help="the side of the frames, a multiple of 8")
    parser.add_argument("--frames", type=int, default=300, help="how many to read; the last fifth is held out")
    parser.add_argument("--sigma", type=float, default=25, help="the noise, in levels of 255")
    parser.add_argument("--rank", type=int, default=32)
    parser.add_argument("--gap", type=int, default=12, help="how many frames to drop at the end")
    parser.add_argument("--overwrite", action="store_true", help="replace the video if it exists")
    options = parser.parse_args(arguments)
    options.video = options.out / "prediction.mp4"
    if options.video.exists() and not options.overwrite:
        parser.error(f"{options.video} exists: pass --overwrite, or another --out")
    if options.size < 8 or options.size % 8 or options.gap < 2:
        parser.error("--size must be a multiple of 8, and --gap 2 or more")
    return options


@torch.no_grad()
def main(arguments=None):
    options = parse(arguments)
    torch.manual_seed(0)
    frames = read_video(
        options.clip, frames=options.frames, transform=lambda frame: central_square(frame, options.size)
    )
    fitted, gap = len(frames) * 4 // 5, options.gap
    if len(frames) - fitted < 2 * gap:
        raise SystemExit(f"{len(frames)} frames are too few for a gap of {gap}: it takes ten times as many.")
    noisy = (frames + options.sigma / 255 * torch.randn_like(frames)).clamp(0, 1)
    autoencoder = AutoencoderKL.from_pretrained(options.autoencoder, low_cpu_mem_usage=False)
    autoencoder.to("cuda" if torch.cuda.is_available() else "cpu").eval()
    options.out.mkdir(parents=True, exist_ok=True)
    clean = encode(autoencoder, frames, options.out / "clean")
    observed = encode(autoencoder, noisy, options.out / "observed")

    # The clean latents show what the autoencoder itself costs.
    estimates = {"clean": clean[fitted:]} | predict(clean, observed, fitted, options.rank, gap)

    truth = frames[-2 * gap :]
    clips = {"truth": truth, "observed": torch.cat([noisy[-2 * gap : -gap], torch.zeros_like(truth[gap:])])}
    clips |= {name: decode(autoencoder, latents[-2 * gap :], name) for name, latents in estimates.items()}
    panels = (grid(pictures, list(clips), len(clips)) for pictures in zip(*clips.values(), strict=True))
    write_video(options.video, panels, rate=12, overwrite=options.overwrite)

    print("           latent error   dB before the gap   dB in the gap   motion in the gap")
    baselines = {"mean": clean[:fitted].mean(0).expand_as(clean[fitted:]), "observed": observed[fitted:]}
    for name, latents in (baselines | estimates).items():
        row = f"{name:<8} {float((latents - clean[fitted:])[:-gap].square().mean()):14.3f}"
        if name in estimates:
            before, during = clips[name].split(gap)
            row += f" {psnr(before, truth[:gap]):19.2f} {psnr(during, truth[gap:]):15.2f}"
            row += f" {motion(during) / motion(truth[gap:]):19.2f}"
        print(row)


if __name__ == "__main__":
    main()
