"""Render the prediction and generation comparisons with real, held-out frames of a fixed camera as the truth.

The input is 4 times smaller, with noise 5. Prediction sees the first half of the frames, and generation the second.
"""

from pathlib import Path

import torch
from clips import clip_frames
from figures import figure_parser
from missing import FITTED, degrade
from tqdm import tqdm

from pkf_torch.ops.tile_statistics import Pyramid
from pkf_torch.video import Downsample, Restorer, Scene, write_video
from pkf_torch.video.demo.experiments import observed_steps
from pkf_torch.video.panels import grid
from pkf_torch.video.stages.fill import Filling

parser = figure_parser(__doc__)
parser.add_argument("clip", type=Path)
parser.add_argument("--frames", type=int, default=200)
options = parser.parse_args()


def panels(name, scene, clean):
    """tic adds to the Kalman estimate what the PKF does, in strength, but draws it afresh for every frame."""
    small, generator = degrade(clean / 255, Downsample(4)), torch.Generator().manual_seed(0)
    kalman, perceptual = (Restorer.pretrained(realism=realism, scale=4, scene=scene) for realism in (0, 1))
    states = [kalman.initial_state()] * 2
    for truth, seen, observed in tqdm(
        zip(clean / 255, small, observed_steps(name, len(clean)), strict=True), name, len(clean)
    ):
        outputs = [
            restorer.step(seen if observed else seen * torch.nan, state, generator=generator)
            for restorer, state in zip((kalman, perceptual), states, strict=True)
        ]
        (plain, real), states = zip(*outputs, strict=True)
        pyramid, white = Pyramid(), torch.randn(1, 1, *plain.shape[1:], generator=generator)
        offset = next(
            part for part in states[1].memory if isinstance(part, Filling)
        ).texture.offset.abs() * pyramid.analyse(white, white=True)
        fresh = pyramid.synthesise(scene.tint * offset, plain.shape[1:])
        tic = (plain + kalman.network.from_opponent(fresh)[0]).clamp(0, 1)
        shown = observed * seen.repeat_interleave(4, 1).repeat_interleave(4, 2)
        labels = ["truth", "observation" if observed else "observations off", "Kalman", "tic", "PKF"]
        yield grid(
            [picture[:, : truth.shape[1], : truth.shape[2]] for picture in (truth, shown, plain, tic, real)],
            labels,
            3,
            alerts=() if observed else (1,),
        )


with torch.inference_mode():
    frames = clip_frames(options.clip, FITTED + options.frames)
    scene = Scene.fit(frame for _, frame in zip(range(FITTED), frames, strict=False))
    clean = torch.stack([(frame * 255).round().byte() for frame in frames])
    options.out.mkdir(parents=True, exist_ok=True)
    for name in ("prediction", "generation"):
        write_video(options.out / f"{options.clip.stem}_{name}.mp4", panels(name, scene, clean), overwrite=True)
