"""Turning frames into the packets of a target's codec."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import av
import numpy as np
from PIL import Image
from torch import Tensor

from pkf_torch.video.files.bitstream import CAPTION_UNITS, with_captions
from pkf_torch.video.files.colour import HDR_TRANSFERS
from pkf_torch.video.files.encoding import CONTAINERS, FIELD_CODECS
from pkf_torch.video.files.formats import filtered
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.interlacing import FIELD_ORDERS, flagged
from pkf_torch.video.files.pixels import Converter
from pkf_torch.video.files.quantising import Sampling
from pkf_torch.video.files.target import Target

# Players slow down a GIF whose frames are shorter than two hundredths of a second.
_GIF_TICK = Fraction(1, 100)
_GIF_STEP = 2
_LEAST_MPEG4_TICK = Fraction(1, 60000)
# By how many ticks a frame that crowds an even rate may be put off before it is dropped.
_LATENESS = {".avi": 1, ".gif": 1, ".y4m": 2}
# So few frames cannot be reordered, and x265 gives them stray memory for decoding times.
_UNORDERED_FRAMES = 2


def tick_of(target: Target) -> Fraction:
    """The time base of its packets. AVI, YUV4MPEG2 and MPEG-2 count time in frames."""
    if target.suffix in (".avi", ".y4m") or target.encoder.name.startswith(("mpeg1", "mpeg2")):
        return 1 / target.info.rate
    if target.encoder.name == "mpeg4":
        return max(target.info.time_base, _LEAST_MPEG4_TICK).limit_denominator(_LEAST_MPEG4_TICK.denominator)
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
    by_fields = {"flags": "+ildct+ilme"} if stored.field_order and encoder.codec in FIELD_CODECS else {}
    context.options = encoder.options | by_fields | {"chroma_sample_location": colour.siting.name}
    context.thread_type = "SLICE" if target.holds_pictures else "AUTO"


def new_context(target: Target) -> Any:
    """An encoder of its own, whose packets fit the target's stream."""
    context = av.CodecContext.create(target.encoder.name, "w")
    configure(context, target)
    # Where the picture's shape may change, each piece states its own in the stream.
    if not target.is_video_only and not target.can_change_aspect:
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
        self._captions: dict[int, bytes] = {}
        self._aspect = target.info.pixel_aspect
        self._first_order = next(name for name, number in FIELD_ORDERS.items() if number == target.stored.field_order)
        self._order = self._first_order
        self._count = 0
        self._sent = 0
        self._dropped = 0

    def add(self, frame: Frame) -> Iterator[av.Packet]:
        target = self._target
        ticks = target.info.time_base / self._tick
        start, end = round(frame.pts * ticks), round((frame.pts + frame.duration) * ticks)
        least = _GIF_STEP if target.suffix == ".gif" else 1
        earliest = start if self._waiting is None else (self._waiting.pts or 0) + least
        if target.holds_pictures:
            # These have no times, so every frame counts once. A picture's place in the source gives its name.
            start = frame.number if target.names else self._count
            end = start + 1
        elif self._waiting is not None and start < earliest - _LATENESS.get(target.suffix, 0):
            self._waiting.duration = max(self._waiting.duration, end - (self._waiting.pts or 0))
            self._keep_captions(frame, self._waiting.pts or 0)
            self._dropped += 1
            return
        else:
            start = max(start, earliest)
        self._count += 1
        coded = self._converted(frame)
        coded.pts, coded.duration, coded.time_base = start, max(end - start, least), self._tick
        self._keep_captions(frame, start)
        if self._waiting is not None:
            yield from self._held(self._waiting, start, is_last=False)
        if frame.pixel_aspect not in (None, self._aspect):
            yield from self._change_aspect(frame)
        if frame.order not in (None, self._order):
            yield from self._change_order(frame)
        self._waiting = coded

    def finish(self) -> Iterator[av.Packet]:
        suffix = self._target.suffix
        if self._dropped:
            holder = suffix if suffix in _LATENESS else self._target.encoder.name
            limit = "a GIF shows at most 50 frames a second" if suffix == ".gif" else f"{holder} has one even rate"
            warnings.warn(f"{limit}: it keeps {self._count} of {self._count + self._dropped}.", stacklevel=2)
        if self._waiting is not None:
            yield from self._held(self._waiting, (self._waiting.pts or 0) + self._waiting.duration, is_last=True)
            yield from self._encoded(None)

    def _held(self, frame: av.VideoFrame, end: int, *, is_last: bool) -> Iterator[av.Packet]:
        """Encode a frame, and again wherever the container cannot say that it stays until `end`."""
        target = self._target
        start = frame.pts or 0
        period = max(round(1 / (target.info.rate * self._tick)), 1)
        repeats: Sequence[int] = ()
        if target.suffix == ".avi" and target.encoder.codec in ("h264", "hevc"):
            # FFmpeg shows each of these at the time of the next, so none may be far from the next.
            repeats = range(start + 1, end)
        elif is_last and target.suffix in (".avi", ".ts") and end - start >= 2 * period:
            repeats = [end - period]
        for time, following in itertools.pairwise([start, *repeats, end if repeats else start + frame.duration]):
            frame.pts, frame.duration = time, following - time
            yield from self._encoded(frame)

    def _encoded(self, frame: av.VideoFrame | None) -> Iterator[av.Packet]:
        if frame is not None:
            self._durations[frame.pts or 0] = frame.duration
            self._sent += 1
        for packet in self._context.encode(frame):
            if self._sent <= _UNORDERED_FRAMES:
                packet.dts = packet.pts
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            captions = self._captions.pop(packet.pts, None)
            yield with_captions(packet, captions, self._target.encoder.codec) if captions else packet

    def _keep_captions(self, frame: Frame, pts: int) -> None:
        if frame.captions and self._target.encoder.codec in CAPTION_UNITS:
            self._captions[pts] = self._captions.get(pts, b"") + frame.captions
        elif frame.captions:
            warnings.warn("the closed captions are dropped: only H.264 and HEVC carry them.", stacklevel=1)

    def _change_aspect(self, frame: Frame) -> Iterator[av.Packet]:
        target = self._target
        assert frame.pixel_aspect is not None
        self._aspect = frame.pixel_aspect
        if not target.can_change_aspect:
            warnings.warn(
                f"the picture changes its shape at frame {frame.number}, and {target.encoder.codec} in {target.suffix} "
                "keeps the first: write H.264 in .mkv, or restore each part with --start.",
                stacklevel=1,
            )
            return
        yield from self._restart()

    def _change_order(self, frame: Frame) -> Iterator[av.Packet]:
        """x264 would apply the new order to the earlier frames that it still holds."""
        self._order = frame.order
        if self._first_order is None:
            warnings.warn("the video turns interlaced, too late to be flagged so: pass --field-order.", stacklevel=1)
        elif self._target.encoder.codec == "h264":
            yield from self._restart()

    def _restart(self) -> Iterator[av.Packet]:
        """Go on with a new encoder, which starts with a key frame."""
        target = self._target
        if self._waiting is not None:
            yield from self._encoded(None)
        self._context = new_context(target)
        self._sent = 0
        if target.can_change_aspect:
            change = self._aspect / target.info.pixel_aspect
            is_turned = target.stored.width != target.info.width
            self._context.sample_aspect_ratio = target.stored.pixel_aspect * (1 / change if is_turned else change)

    def _converted(self, frame: Frame) -> av.VideoFrame:
        target, encoder = self._target, self._target.encoder
        if target.stored.side_data.display_matrix != target.info.side_data.display_matrix:
            frame = _upright(frame, target)
        picture = frame.picture
        if len(picture) == 4 and not target.holds_alpha:
            if picture[3].min() < 0.99:
                warnings.warn(
                    f"transparency (alpha) is dropped: {encoder.name} in {target.suffix} has none. "
                    "Write .webm, a folder, or .mov or .mkv with --codec png.",
                    stacklevel=1,
                )
            picture = picture[:3]
        if encoder.name == "gif":
            return _with_palette(picture)
        sampling = Sampling(frame.dithered, interlaced=self._first_order is not None)
        coded = self._converter.to_frame(picture, encoder.pixels, encoder.colour, frame.origin, sampling, frame.excess)
        if encoder.name == "png" and encoder.colour.transfer in HDR_TRANSFERS:
            coded.color_primaries, coded.color_trc = encoder.colour.primaries, encoder.colour.transfer
            coded.colorspace, coded.color_range = encoder.colour.tag, encoder.colour.range
        if encoder.name == "ffv1" and target.stored.pixel_aspect != 1:
            # FFV1 reads a pixel's shape from each frame, where only a filter can set it.
            (coded,) = filtered(coded, ("setsar", f"{target.stored.pixel_aspect}:max=65535"))
        return coded if self._first_order is None else flagged(coded, frame.order or self._order)


def _upright(frame: Frame, target: Target) -> Frame:
    frame = frame.without_origin()
    excess = None if frame.excess is None else target.info.upright(frame.excess)
    return frame._replace(picture=target.info.upright(frame.picture), excess=excess)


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
