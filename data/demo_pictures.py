"""Draw the README's animation and the demo page's pictures, from the quick demo on the rendered lake."""

from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from PIL import Image

from pkf_torch.ops.frames import as_bytes
from pkf_torch.video.demo.experiments import run_experiment
from pkf_torch.video.demo.plots import plot_tradeoff
from pkf_torch.video.demo.render import render_slices, render_stills, video_frames
from pkf_torch.video.demo.source import learn_texture
from pkf_torch.video.panels import caption

FIGURES = Path(__file__).parents[1] / "docs/figures"
# For each experiment, its title and the frames that are shown, of 128.
SCENES = {
    "prediction": ("Prediction: observations stop, and Kalman fades", range(40, 128)),
    "generation": ("Generation: until observations start, Kalman is frozen and tic flickers", range(20, 90)),
}


def titled(title, frame):
    picture = torch.cat([caption(title, frame.shape[2], 30), frame], 1)
    return Image.fromarray(as_bytes(picture).permute(1, 2, 0).numpy())


def as_jpeg(render, experiment, name):
    with TemporaryDirectory() as folder:
        render(texture, experiment, Path(folder) / "picture.png")
        Image.open(Path(folder) / "picture.png").save(FIGURES / f"{name}.jpg", quality=80)


texture, _ = learn_texture(None, size=256, latents=64, frames=400, seed=0, device=torch.device("cpu"))
experiments = {name: run_experiment(texture, name, 128, sigma=2, seed=0) for name in SCENES}
as_jpeg(render_stills, experiments["prediction"], "prediction_stills")
as_jpeg(render_slices, experiments["generation"], "generation_slices")
plot_tradeoff(experiments["prediction"], "prediction", FIGURES / "prediction_tradeoff.png")

first, *rest = (
    titled(title, frame)
    for name, (title, steps) in SCENES.items()
    for frame in video_frames(texture, experiments[name], steps[::2])
)
first.save(FIGURES / "demo.webp", save_all=True, append_images=rest, duration=80, loop=0, quality=45, method=6)
