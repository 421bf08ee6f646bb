"""Carrying a track of subtitles into an output: as it is, or as the kind of text that the output holds."""

import re
import warnings
from fractions import Fraction
from typing import Any, NamedTuple

import av
from av.container import OutputContainer
from av.stream import Stream
from av.subtitles.stream import SubtitleStream
from av.subtitles.subtitle import SubtitleSet

from pkf_torch.video.files.metadata import describe

TEXT_CODECS = {"mp4": "mov_text", "mov": "mov_text", "matroska": "subrip", "webm": "webvtt"}
# These give no durations: each packet stays until the next.
_OPEN_ENDED = ("hdmv_pgs_subtitle", "dvb_subtitle")
_MILLISECOND = Fraction(1, 1000)
# The fields of an ASS event that come before its text.
_ASS_FIELDS = 8


class SubtitleCopy:
    """Packets are kept as they are. What is showing at 0, or at `stop` seconds, is cut there."""

    def __init__(self, stream: Stream, stop: Fraction | None) -> None:
        self.stream = stream
        self._stop = stop
        self._showing: list[av.Packet] = []

    def packets(self, packet: av.Packet) -> list[av.Packet]:
        is_open_ended = packet.stream.codec_context.codec.canonical_name in _OPEN_ENDED
        start = packet.pts or 0
        end = start + (packet.duration or 0)
        packet.stream = self.stream
        if start < 0:
            packet.pts = packet.dts = 0
            if is_open_ended:
                self._showing = [packet]
            if is_open_ended or end <= 0:
                return []
        if packet.duration:
            end = end if self._stop is None else min(end, round(self._stop / packet.time_base))
            packet.duration = max(end - max(start, 0), 1)
        return [*self.finish(), packet]

    def finish(self) -> list[av.Packet]:
        """What was already showing at 0, once nothing more can come before that."""
        showing = self._showing
        self._showing = []
        return showing


class _Cue(NamedTuple):
    """An ASS event, and its times in milliseconds."""

    start: int
    end: int
    event: bytes


class SubtitleConversion:
    """Text is coded anew. Its words, times, bold and italics stay."""

    def __init__(self, output: OutputContainer, source: SubtitleStream, stop: Fraction | None) -> None:
        self._decoder = source.codec_context
        self._decoder.open(strict=False)
        self._stop = stop
        stream: Any = output.add_stream(TEXT_CODECS[output.format.name], time_base=_MILLISECOND)
        stream.subtitle_header = self._decoder.subtitle_header
        self.stream = stream
        self._showing: list[_Cue] = []

    def packets(self, packet: av.Packet) -> list[av.Packet]:
        try:
            decoded = self._decoder.decode2(packet)
        except av.FFmpegError:
            warnings.warn(f"{describe(packet.stream)} is damaged: what decodes is kept.", stacklevel=2)
            return []
        return self._converted(decoded)

    def _converted(self, decoded: SubtitleSet | None) -> list[av.Packet]:
        if decoded is None:
            return []
        start = round(decoded.pts / av.time_base / _MILLISECOND)
        end = start + decoded.end_display_time
        end = end if self._stop is None else min(end, round(self._stop / _MILLISECOND))
        parts: Any = decoded.rects
        cues = [_Cue(max(start, 0), end, part.ass) for part in parts if end > max(start, 0)]
        if self.stream.codec_context.name != "mov_text":
            return [self._encoded(cue) for cue in cues]
        packets = self._merged_until(max(start, 0))
        self._showing += cues
        return packets

    def finish(self) -> list[av.Packet]:
        # The decoder of closed captions holds its last cue back.
        packets = self._converted(self._decoder.decode2(av.Packet()))
        return packets + self._merged_until(max((cue.end for cue in self._showing), default=0))

    def _merged_until(self, time: int) -> list[av.Packet]:
        """MP4 shows one cue at a time, so those that overlap are joined into one for as long as they do."""
        packets = []
        while self._showing and (start := self._showing[0].start) < time:
            end = min(time, *(cue.end for cue in self._showing))
            first, *others = (cue.event for cue in self._showing)
            event = rb"{\r}\N".join([first, *(other.split(b",", _ASS_FIELDS)[-1] for other in others)])
            packets.append(self._encoded(_Cue(start, end, event)))
            self._showing = [cue._replace(start=end) for cue in self._showing if cue.end > end]
        return packets

    def _encoded(self, cue: _Cue) -> av.Packet:
        event = cue.event
        if self.stream.codec_context.name == "webvtt":
            # FFmpeg's encoder would let these pass as markup.
            event = re.sub(rb"&(?![^{]*})", b"&amp;", event).replace(b"<", b"&lt;").replace(b">", b"&gt;")
        subtitle = SubtitleSet.create(event, 0, cue.end - cue.start, cue.start)
        packet = self.stream.codec_context.encode_subtitle(subtitle)
        packet.stream = self.stream
        packet.time_base = _MILLISECOND
        return packet
