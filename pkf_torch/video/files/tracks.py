"""Carrying audio, subtitles and other tracks from a source file into an output."""

import io
import warnings
from fractions import Fraction
from typing import Any

import av
from av.container import OutputContainer
from av.stream import Disposition, Stream

from pkf_torch.video.files.info import Span
from pkf_torch.video.files.metadata import copy_stream_metadata, describe, has_own_tags, name_dropped
from pkf_torch.video.files.timeline import is_timed, seconds_of, shift

_VIDEO_ONLY = ("gif", "yuv4mpegpipe")
_TRANSPORT_AUDIO = ("aac", "ac3", "eac3", "mp2", "mp3", "opus")
_AVI_AUDIO = ("aac", "ac3", "adpcm", "dts", "mp2", "mp3", "pcm", "wma")
# Converted sound is moved only once it strays from its timestamps by this many seconds.
_STRAY = 0.02


class _Copy:
    """A track whose packets are kept as they are."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._last: int | None = None
        self._end = 0

    def packets(self, packet: av.Packet) -> list[av.Packet]:
        if is_timed(packet.stream) and self._last is not None and (packet.dts is None or packet.dts <= self._last):
            # A packet whose time is taken follows the last. One that would then be heard late is left out.
            late = 0 if packet.dts is None else self._end - packet.dts
            if late > 2 * (packet.duration or late):
                return []
            packet.pts = packet.dts = self._end
        if packet.dts is not None:
            self._last = packet.dts
            self._end = packet.dts + (packet.duration or 1)
        packet.stream = self.stream
        return [packet]

    def finish(self) -> list[av.Packet]:
        return []


class _Conversion:
    """Sound that is coded anew, in one layout whatever the source's does."""

    def __init__(self, stream: av.AudioStream) -> None:
        self.stream = stream
        self._resampler: av.AudioResampler | None = None
        self._form: tuple[Any, ...] = ()
        self._next: int | None = None

    def packets(self, packet: av.Packet) -> list[av.Packet]:
        try:
            sounds: list[Any] = packet.decode()
        except av.FFmpegError:
            warnings.warn(f"{describe(packet.stream)} is damaged: what decodes is kept.", stacklevel=2)
            return []
        return [coded for sound in sounds for part in self._in_place(sound) for coded in self.stream.encode(part)]

    def finish(self) -> list[av.Packet]:
        return self.stream.encode(None)

    def _in_place(self, sound: av.AudioFrame) -> list[av.AudioFrame]:
        """At the output's form, after silence if it comes late, and left out if it comes early."""
        stream = self.stream
        form = (sound.format.name, sound.layout.name, sound.rate)
        if self._resampler is None or form != self._form:
            self._resampler = av.AudioResampler(stream.format, stream.layout, stream.rate)
            self._form = form
        due = (self._next or 0) if sound.time is None else round(sound.time * stream.rate)
        self._next = due if self._next is None else self._next
        gap = due - self._next
        sound.pts = None
        parts = self._resampler.resample(sound)
        if gap < -_STRAY * stream.rate - sound.samples:
            return []
        if gap > _STRAY * stream.rate:
            parts = [self._silence(min(gap - start, stream.rate)) for start in range(0, gap, stream.rate)] + parts
        for part in parts:
            part.pts, part.time_base = self._next, Fraction(1, stream.rate)
            self._next += part.samples
        return parts

    def _silence(self, samples: int) -> av.AudioFrame:
        silence = av.AudioFrame(self.stream.format.name, self.stream.layout.name, samples)
        silence.rate = self.stream.rate
        for plane in silence.planes:
            plane.update(bytes(plane.buffer_size))
        return silence


class Tracks:
    """Copies each track where the container allows, converts audio where it does not, and names what is dropped."""

    def __init__(self, output: OutputContainer, span: Span) -> None:
        self._output = output
        self._span = span
        self._tracks: dict[int, _Copy | _Conversion] = {}

    def add(self, stream: Stream) -> None:
        container = self._output.format.name
        if stream.type == "data" and "timecode" in stream.metadata:
            # The video's own tag carries it, or its loss is named with the other tags'.
            return
        track: _Copy | _Conversion
        if container not in _VIDEO_ONLY and _fits(stream, container):
            track = _Copy(self._output.add_stream_from_template(stream, opaque=True))
        elif container not in _VIDEO_ONLY and isinstance(stream, av.AudioStream) and stream.codec_context is not None:
            codec: Any = "libopus" if container == "webm" else "aac"
            warnings.warn(f"{describe(stream)} does not fit {container}, so it is converted to {codec}.", stacklevel=2)
            rate = stream.rate if codec == "aac" and stream.rate in (32000, 44100) else 48000
            layout = av.AudioLayout(f"{stream.layout.nb_channels or 2}c")
            track = _Conversion(self._output.add_stream(codec, rate, layout=layout))
            track.stream.bit_rate = 96_000 * layout.nb_channels
        else:
            name_dropped(stream, container)
            return
        self._tracks[stream.index] = track
        copy_stream_metadata(stream, track.stream, self._span)

    def write(self, packet: av.Packet) -> None:
        track = self._tracks.get(packet.stream.index)
        if track is None:
            return
        if packet.stream.disposition & Disposition.attached_pic:
            packet.pts = packet.dts = 0
        elif (seconds := seconds_of(packet)) is not None:
            if not self._span.holds(seconds):
                return
            shift(packet, -self._span.start)
        self._output.mux(track.packets(packet))

    def finish(self) -> None:
        for track in self._tracks.values():
            self._output.mux(track.finish())


def _fits(stream: Stream, container: str) -> bool:
    """Only writing a header shows whether a container takes a codec."""
    if stream.disposition & Disposition.attached_pic:
        # Elsewhere it would become a second video, and MP4 has no room for it beside a camera's own tags.
        return container == "mp4" and not has_own_tags(stream.container)  # type: ignore[arg-type]
    if stream.type == "data":
        return False
    try:
        with av.open(io.BytesIO(), "w", format=container) as trial:
            if stream.type == "attachment":
                trial.add_mux_stream("vp9", width=16, height=16)
            trial.add_stream_from_template(stream, opaque=True).metadata.update(stream.metadata)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    # MPEG-TS and AVI accept almost anything, in forms that no player reads.
    codec = stream.codec_context.codec.canonical_name if container in ("mpegts", "avi") else ""
    if container == "avi":
        return codec.startswith(_AVI_AUDIO)
    return container != "mpegts" or codec in _TRANSPORT_AUDIO
