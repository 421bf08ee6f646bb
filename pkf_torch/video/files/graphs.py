"""Chains of FFmpeg's filters."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction

import av
import av.filter


def filter_graph(like: av.VideoFrame, time_base: Fraction, filters: Sequence[tuple[str, str]]) -> av.filter.Graph:
    """FFmpeg's filters, each a name and its settings, in a chain for frames like this one."""
    graph = av.filter.Graph()
    source = graph.add(
        "buffer",
        f"video_size={like.width}x{like.height}:pix_fmt={like.format.name}:time_base={time_base}"
        f":colorspace={int(like.colorspace)}:range={int(like.color_range)}",
    )
    graph.link_nodes(source, *(graph.add(*filter) for filter in filters), graph.add("buffersink")).configure()
    return graph


def ready(graph: av.filter.Graph) -> Iterator[av.VideoFrame]:
    """The frames that a graph can give now."""
    with suppress(av.BlockingIOError, av.EOFError):
        while True:
            yield graph.vpull()
