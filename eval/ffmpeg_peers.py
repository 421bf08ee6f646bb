"""FFmpeg's best denoisers, run through PyAV and tuned on the truth."""

import itertools
import math
from fractions import Fraction

import av
import av.filter
import torch
from scipy.optimize import minimize_scalar

from pkf_torch.metrics import psnr
from pkf_torch.video.files.pixels import Colour, Converter

# Each filter's settings, with a place for its strength, and the range of strength per unit of noise level.
SETTINGS = {
    "nlmeans": (["s={}:p=5:r=11", "s={}:p=7:r=15"], (0.15, 1.2)),
    "bm3d": (["sigma={}:block=8:bstep=2", "sigma={}:block=16:bstep=4"], (1.2, 10.0)),
}
PIXELS = ("yuv444p", "gbrp")


def filter_frames(frames, name, settings):
    """Run one filter on PyAV frames, with as many threads as FFmpeg chooses."""
    frames, graph = iter(frames), av.filter.Graph()
    first = next(frames)
    source = graph.add(
        "buffer",
        f"video_size={first.width}x{first.height}:pix_fmt={first.format.name}:time_base=1/30"
        f":colorspace={int(first.colorspace)}:range={int(first.color_range)}",
    )
    graph.link_nodes(source, graph.add(name, settings), graph.add("buffersink")).configure()
    for index, frame in enumerate(itertools.chain([first], frames)):
        frame.pts, frame.time_base = index, Fraction(1, 30)
        graph.vpush(frame)
        yield graph.vpull()


def to_frames(clip, pixels):
    converter = Converter()
    return [converter.to_frame(picture, pixels, Colour(range=2)) for picture in clip]


def denoise(clip, name, settings, pixels):
    converter = Converter()
    return torch.stack([converter.to_tensor(frame) for frame in filter_frames(to_frames(clip, pixels), name, settings)])


def tune(noisy, truth, name, level):
    """The settings and pixel format with the best PSNR on these frames."""
    templates, (weakest, strongest) = SETTINGS[name]
    bounds = [math.log(max(level * share, 1)) for share in (weakest, strongest)]
    if name == "nlmeans":
        bounds[1] = min(bounds[1], math.log(30))

    def search(template, pixels):
        def loss(log_strength):
            return -psnr(denoise(noisy, name, template.format(math.exp(log_strength)), pixels), truth)

        best = minimize_scalar(loss, bounds=bounds, options={"xatol": 0.12})
        return best.fun, template.format(round(math.exp(best.x), 2)), pixels

    return min(search(template, pixels) for template in templates for pixels in PIXELS)[1:]
