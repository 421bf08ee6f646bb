"""Turning frames into the packets of a target's codec."""

import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
import numpy as np
from PIL import Image
from torch import Tensor

from pkf_torch.video.files.encoding import CONTAINERS
from pkf_torch.video.files.formats import has_alpha
from pkf_torch.video.files.graphs import filter_graph
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.interlacing import FIELD_ORDERS
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Sampling
from pkf_torch.video.files.target import Target

# Players slow down a GIF whose frames are shorter than two hundredths of a second.
_GIF_TICK = Fraction(1, 100)
_GIF_STEP = 2


def tick_of(target: Target) -> Fraction:
    """The time base of its packets. AVI and YUV4MPEG2 count time in frames."""
    if target.suffix in (".avi", ".y4m"):
        return 1 / target.info.rate
    return _GIF_TICK if target.suffix == ".gif" else target.info.time_base


def configure(context: Any, target: Target) -> None:
    stored, encoder = target.stored, target.encoder
    colour = encoder.colour
    context.width, context.height, context.pix_fmt = stored.width, stored.height, encoder.pixels
    context.time_base, context.framerate = tick_of(target), stored.rate
    context.sample_aspect_ratio = stored.pixel_aspect
    context.colorspace, context.color_range = colour.tag, colour.range
    context.color_primaries, context.color_trc = colour.primaries, colour.transfer
    if stored.field_order:
        context.field_order = stored.field_order
    by_fields = {"flags": "+ildct+ilme"} if stored.field_order and encoder.name in ("libx264", "prores_ks") else {}
    context.options = encoder.options | by_fields | {"chroma_sample_location": colour.siting.name}
    context.thread_type = "SLICE" if target.holds_pictures else "AUTO"


def new_context(target: Target) -> Any:
    """An encoder of its own, whose packets fit the target's stream."""
    context = av.CodecContext.create(target.encoder.name, "w")
    configure(context, target)
    if not target.holds_pictures:
        flags = av.format.Flags(av.ContainerFormat(CONTAINERS[target.suffix], "w").flags)
        if flags & av.format.Flags.global_header:
            context.flags |= av.codec.context.Flags.global_header
    return context


class FrameEncoder:
    """Encodes each frame once the next has come, since a coarse clock may drop that one and lengthen this."""

    def __init__(self, target: Target, context: Any) -> None:
        self._target = target
        self._context = context
        self._tick = tick_of(target)
        self._converter = Converter()
        self._waiting: av.VideoFrame | None = None
        self._durations: dict[int, int] = {}
        self._count = 0

    def add(self, frame: Frame) -> Iterator[av.Packet]:
        target = self._target
        start, end = (
            round(time * target.info.time_base / self._tick) for time in (frame.pts, frame.pts + frame.duration)
        )
        least = _GIF_STEP if target.suffix == ".gif" else 1
        earliest = start if self._waiting is None else (self._waiting.pts or 0) + least
        if target.holds_pictures or target.suffix == ".y4m":
            # These have no times, so every frame counts once. A picture's place in the source gives its name.
            start = frame.number if target.names else self._count
            end = start + 1
        elif self._waiting is not None and start < earliest - (target.suffix == ".avi"):
            self._waiting.duration = max(self._waiting.duration, end - (self._waiting.pts or 0))
            return
        else:
            start = max(start, earliest)
        self._count += 1
        coded = self._converted(frame)
        coded.pts, coded.duration, coded.time_base = start, max(end - start, least), self._tick
        yield from self._encoded(self._waiting) if self._waiting is not None else ()
        self._waiting = coded

    def finish(self) -> Iterator[av.Packet]:
        if self._waiting is not None:
            yield from self._encoded(self._waiting)
            yield from self._encoded(None)

    def _encoded(self, frame: av.VideoFrame | None) -> Iterator[av.Packet]:
        if frame is not None:
            self._durations[frame.pts or 0] = frame.duration
        for packet in self._context.encode(frame):
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            yield packet

    def _converted(self, frame: Frame) -> av.VideoFrame:
        target, encoder = self._target, self._target.encoder
        is_turned = target.stored.display_matrix != target.info.display_matrix
        picture = target.info.upright(frame.picture) if is_turned else frame.picture
        origin = None if is_turned else frame.origin
        if len(picture) == 4 and not has_alpha(av.VideoFormat(encoder.pixels)):
            if picture[3].min() < 0.99:
                warnings.warn(
                    f"transparency (alpha) is dropped: {encoder.name} in {target.suffix} has none. "
                    "Write .webm, a folder, or .mov or .mkv with --codec png.",
                    stacklevel=1,
                )
            picture = picture[:3]
        if encoder.name == "gif":
            return _with_palette(picture)
        layout = Sampling(frame.dithered, bool(target.stored.field_order))
        coded = self._converter.to_frame(picture, encoder.pixels, encoder.colour, origin, layout)
        return _with_form(coded, target.stored) if encoder.name == "ffv1" or layout.interlaced else coded


def _with_form(frame: av.VideoFrame, info: VideoInfo) -> av.VideoFrame:
    """Encoders read the field order from each frame, as FFV1 does a pixel's shape. Only a filter can set them."""
    order = next(name or "prog" for name, number in FIELD_ORDERS.items() if number == info.field_order)
    if info.pixel_aspect == 1 and order == "prog":
        return frame
    marks = [("setsar", f"{info.pixel_aspect}:max=65535"), ("setfield", order)]
    graph = filter_graph(frame, info.time_base, marks)
    graph.vpush(frame)
    return graph.vpull()


def _with_palette(picture: Tensor) -> av.VideoFrame:
    """A frame with its own 255 colours, and one more for what is transparent."""
    values = (picture.detach().clamp(0, 1) * 255).round().byte().permute(1, 2, 0).cpu().numpy()
    reduced = Image.fromarray(np.ascontiguousarray(values[..., :3])).quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
    indices, colours = np.array(reduced), np.array(reduced.getpalette()).reshape(-1, 3)[:255]
    palette = np.full((256, 4), 255, np.uint8)
    palette[: len(colours), 1:] = colours
    if values.shape[-1] == 4 and (clear := values[..., 3] < 128).any():
        indices[clear], palette[255] = 255, 0
    return av.VideoFrame.from_ndarray((indices, palette), format="pal8")  # type: ignore[arg-type]
