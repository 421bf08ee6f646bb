"""FFmpeg's filters, run through PyAV."""

import itertools
from fractions import Fraction

import av
import av.filter
import torch

from pkf_torch.video.files.colour import Colour
from pkf_torch.video.files.pixels import Converter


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
