"""Choosing what becomes of a source's sound, subtitles and other tracks, and passing their packets on."""

import functools
import io
import warnings
from typing import Any

import av
from av.container import OutputContainer
from av.stream import Disposition, Stream
from av.subtitles.stream import SubtitleStream

from pkf_torch.video.files.audio import MOST_CHANNELS, PLAYABLE_AUDIO, STRAY, AudioConversion, AudioCopy, is_labelled
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import Span
from pkf_torch.video.files.metadata import copy_stream_metadata, describe, has_own_tags, is_left_out, name_dropped
from pkf_torch.video.files.opening import is_pipe
from pkf_torch.video.files.subtitles import TEXT_CODECS, SubtitleConversion, SubtitleCopy
from pkf_torch.video.files.survey import pausing_streams
from pkf_torch.video.files.target import Target
from pkf_torch.video.files.timeline import seconds_of, shift

_COVER_TYPES = {"mjpeg": ("cover.jpg", "image/jpeg"), "png": ("cover.png", "image/png")}
_TRANSPORT_DATA = ("klv", "timed_id3")


class PlainCopy:
    """Cover art, data or an attachment."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    def packets(self, packet: av.Packet) -> list[av.Packet]:
        if packet.stream.disposition & Disposition.attached_pic:
            packet.pts = packet.dts = 0
        packet.stream = self.stream
        return [packet] if (packet.pts or 0) >= 0 else []

    def finish(self) -> list[av.Packet]:
        return []


# Each gives what is to be written for one of the source's packets, whose time is on the output's timeline.
Track = AudioCopy | AudioConversion | SubtitleCopy | SubtitleConversion | PlainCopy


class Tracks:
    """Copies each track where players can take it, converts it where they cannot, and names what is dropped."""

    def __init__(self, output: OutputContainer, source: Demuxer, target: Target, span: Span) -> None:
        self._output = output
        self._container = output.format.name
        self._source = source
        self._target = target
        self._span = span
        self._copy_of: Any = functools.partial(output.add_stream_from_template, opaque=True)
        self._tracks: dict[int, Track] = {}

    def add(self, stream: Stream) -> None:
        if is_left_out(stream, self._target) or self._attaches(stream):
            return
        if isinstance(stream, av.AudioStream):
            track: Track | None = self._audio(stream)
        elif isinstance(stream, SubtitleStream):
            track = self._subtitles(stream)
        else:
            track = PlainCopy(self._copy_of(stream)) if self._holds_other(stream) else None
        if track is None:
            name_dropped(stream, self._target.suffix)
            return
        self._tracks[stream.index] = track
        copy_stream_metadata(stream, track.stream, self._target)

    def write(self, packet: av.Packet) -> None:
        track = self._tracks.get(packet.stream.index)
        seconds = seconds_of(packet)
        if track is not None and (seconds is None or self._span.stop is None or seconds < self._span.stop):
            shift(packet, -self._span.start)
            self._output.mux(track.packets(packet))

    def begin(self) -> None:
        """The video has reached its first frame."""
        for track in self._tracks.values():
            if isinstance(track, SubtitleCopy):
                self._output.mux(track.finish())

    def finish(self) -> None:
        for track in self._tracks.values():
            self._output.mux(track.finish())

    def _audio(self, stream: av.AudioStream) -> Track | None:
        if stream.codec_context is None:
            return None
        codec = stream.codec_context.codec.canonical_name
        lossless = self._target.encoder.is_lossless
        is_playable = codec.startswith(PLAYABLE_AUDIO.get(self._container, ""))
        if self._container == "mp4":
            is_playable |= lossless or self._target.is_sources_type or stream.layout.nb_channels > MOST_CHANNELS
            is_playable &= is_labelled(stream.layout) or stream.layout.nb_channels <= 2 or not codec.startswith("pcm")
        if not (is_playable and self._fits(stream)):
            reason = f"it would not play rightly in {self._target.suffix}"
        elif not self._stays_in_time(stream):
            reason = f"that alone keeps it in time in {self._target.suffix}"
        else:
            return AudioCopy(self._copy_of(stream), self._container, is_from_start=not self._span.start)
        track = AudioConversion(self._output, stream, lossless=lossless)
        encoder = track.stream.codec_context
        remedy = " --lossless loses nothing." if self._container == "mp4" and not encoder.codec.lossless else ""
        warnings.warn(f"{describe(stream)} is converted to {encoder.name}, since {reason}.{remedy}", stacklevel=2)
        return track

    def _stays_in_time(self, stream: Stream) -> bool:
        """AVI's sound has no timestamps. That of MP4 and QuickTime may start late, but players skip its pauses."""
        timeline, is_piped = self._source.timeline, is_pipe(self._source.path)
        delay = (stream.start_time or 0) * (stream.time_base or 0) - timeline.start
        if self._container == "avi" and (self._span.start or delay >= STRAY or timeline.may_leap or is_piped):
            return False
        skips_pauses = self._container in ("avi", "mp4", "mov") and not self._target.is_sources_type
        return is_piped or not skips_pauses or stream.index not in self._pausing

    @functools.cached_property
    def _pausing(self) -> set[int]:
        return pausing_streams(self._source.path, self._span)

    def _subtitles(self, stream: SubtitleStream) -> Track | None:
        if stream.codec_context is None:
            return None
        codec = stream.codec_context.codec
        stop = None if self._span.stop is None else self._span.stop - self._span.start
        is_playable = self._container not in ("avi", "mpegts") or codec.canonical_name == "dvb_subtitle"
        if is_playable and self._fits(stream):
            return SubtitleCopy(self._copy_of(stream), stop)
        if not codec.text_sub or self._container not in TEXT_CODECS:
            return None
        track = SubtitleConversion(self._output, stream, stop)
        if codec.canonical_name == "ass":
            warnings.warn(
                f"{describe(stream)} becomes {track.stream.codec_context.name}, without its places and effects: "
                "write .mkv to keep them.",
                stacklevel=2,
            )
        return track

    def _attaches(self, stream: Stream) -> bool:
        """Matroska holds cover art as an attached file."""
        if self._container != "matroska" or not stream.disposition & Disposition.attached_pic:
            return False
        picture = self._source.attached_picture(stream)
        if picture is None or stream.codec_context is None or stream.codec_context.name not in _COVER_TYPES:
            return False
        name, mimetype = _COVER_TYPES[stream.codec_context.name]
        self._output.add_attachment(stream.metadata.get("filename", name), mimetype, picture)
        return True

    def _holds_other(self, stream: Stream) -> bool:
        if stream.disposition & Disposition.attached_pic:
            # Elsewhere it would become a second video, and MP4 has no room for it beside a camera's own tags.
            is_known = stream.codec_context is not None and stream.codec_context.name in (*_COVER_TYPES, "bmp")
            return is_known and self._container == "mp4" and not has_own_tags(self._source.container)
        if stream.type == "data":
            # The muxers accept other data too, but lose what says which kind it is.
            is_telemetry = "GoPro MET" in stream.metadata.get("handler_name", "") and self._container in ("mp4", "mov")
            return is_telemetry or (self._container == "mpegts" and stream.name in _TRANSPORT_DATA)
        return self._container not in ("avi", "mpegts") and self._fits(stream)

    def _fits(self, stream: Stream) -> bool:
        """Only writing a header shows whether a container takes a codec."""
        try:
            with av.open(io.BytesIO(), "w", format=self._container) as trial:
                if stream.type == "attachment":
                    trial.add_mux_stream("vp9", width=16, height=16)
                trial.add_stream_from_template(stream, opaque=True).metadata.update(stream.metadata)
                trial.start_encoding()
        except (av.FFmpegError, ValueError):
            return False
        return True
