"""Frames that come from a container, whose other streams pass by on the way."""

import itertools
import mmap
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from pkf_torch.video.files.opening import is_pipe, open_container, refuse_new_size, video_stream
from pkf_torch.video.files.timeline import Timeline, is_timed, seconds_of
from pkf_torch.video.ops.frames import check_size

# The built-in VP8 and VP9 decoders leave out the alpha plane.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# These can change size at a key frame, and have few enough key frames to look at them all first.
_RESIZING_CODECS = ("h264", "hevc", "mpeg1video", "mpeg2video", "mpeg4", "vp8", "vp9", "libdav1d")
_MISSING_SECONDS = 0.25
# No stream lies more seconds than this behind the video in a file.
_INTERLEAVING = 2
# Demuxers step over a stretch of zeros in silence. A transport stream has a marker every 188 bytes.
_ZEROS = bytes(400)


class Demuxer:
    """Packets of audio and other streams go to `on_packet` as they are met, once that is set."""

    def __init__(self, path: Path, usual_rate: Fraction) -> None:
        self._path = path
        self.container = open_container(path)
        try:
            self.stream = video_stream(self.container, path)
        except BaseException:
            self.container.close()
            raise
        self.rate = Fraction(self.stream.guessed_rate or self.stream.average_rate or usual_rate)
        self.time_base = Fraction(self.stream.time_base or 1 / self.rate)
        self.timeline = Timeline(self.container)
        seconds = (self.container.duration or 0) / av.time_base
        self.count: int | None = self.stream.frames or round(seconds * self.rate) or None
        self._on_packet: Callable[[av.Packet], None] | None = None
        self._early: list[av.Packet] = []
        self._packets = self.timeline.retime(self._demuxed())
        self._is_damaged = False
        self._end = self._reached = Fraction(0)

    def send_others_to(self, on_packet: Callable[[av.Packet], None]) -> None:
        self._on_packet = on_packet
        for packet in self._early:
            on_packet(packet)
        self._early = []

    def let_others_go(self) -> None:
        """Stop keeping other streams' packets for an `on_packet` that was never set."""
        self.send_others_to(self._on_packet or (lambda packet: None))

    def pass_others_until(self, seconds: Fraction | None) -> None:
        """Read on, without decoding, until the other streams must have reached this time, or to the end."""
        packets = self._video_packets()
        while seconds is None or self._reached < seconds + _INTERLEAVING:
            if next(packets, None) is None:
                return

    def _video_packets(self, skipped_seconds: Fraction = Fraction(0)) -> Iterator[av.Packet]:
        for packet in self._packets:
            seconds = seconds_of(packet) or Fraction(0)
            self._end = max(self._end, seconds + (packet.duration or 0) * packet.time_base)
            if packet.stream.index == self.stream.index:
                self._reached = seconds
                yield packet
            elif self._on_packet is not None:
                self._on_packet(packet)
            elif not (skipped_seconds and is_timed(packet.stream) and seconds < skipped_seconds):
                self._early.append(packet)

    def frames(self, skipped_seconds: Fraction) -> Iterator[tuple[int, av.VideoFrame]]:
        """Each frame and its index. Those in the first seconds may be left out, and are then not decoded."""
        packets = self._video_packets(skipped_seconds)
        skipped, lead_in = _lead_in(packets, skipped_seconds)
        decoder = self._decoder()
        index = None
        for packet in itertools.chain(lead_in, packets, [None]):
            try:
                decoded = decoder.decode(packet)
            except av.FFmpegError:
                # After a skip, the first packets may lean on pictures that were never decoded.
                self._is_damaged |= index is not None or not skipped
                decoded = []
            for frame in decoded:
                check_size(str(self._path), frame.width, frame.height)
                frame.pts = frame.best_effort_timestamp
                self._is_damaged |= frame.is_corrupt
                if index is None:
                    earlier = [
                        early for early in lead_in if skipped and early.pts is not None and early.pts < frame.pts
                    ]
                    index = skipped + len(earlier)
                yield index, frame
                index += 1
        if index and self._has_lost_frames():
            warnings.warn(
                f"{self._path} is damaged or cut short: the {index} frames that decode are used.", stacklevel=2
            )

    def check_sizes(self) -> None:
        """Refuse now a change of size that would otherwise stop the work halfway."""
        if is_pipe(self._path) or self.stream.codec_context.name not in _RESIZING_CODECS:
            return
        with open_container(self._path) as container, suppress(av.FFmpegError):
            stream = container.streams.video[self.container.streams.video.index(self.stream)]
            sizes: list[tuple[int, int]] = []
            for index, packet in enumerate(container.demux(stream)):
                if packet.is_keyframe:
                    frames = [*stream.codec_context.decode(packet), *stream.codec_context.decode(None)]
                    stream.codec_context.flush_buffers()
                    sizes = [*sizes[:1], *((frame.width, frame.height) for frame in frames)]
                    if sizes:
                        refuse_new_size(self._path, f"frame {index}", sizes[0], sizes[-1])

    def _demuxed(self) -> Iterator[av.Packet]:
        place = 0
        expected = None
        try:
            for packet in self.container.demux():
                self._is_damaged |= packet.is_corrupt
                if packet.size and packet.stream.index == self.stream.index and packet.dts is not None:
                    if (
                        expected is not None
                        and packet.dts > expected
                        and self.container.format.name.startswith("matroska")
                    ):
                        self._is_damaged |= self._has_zeros(place, packet.pos or 0)
                    place = (packet.pos or 0) + packet.size
                    expected = packet.dts + 2 * (packet.duration or 0)
                if packet.size:
                    yield packet
        except av.FFmpegError:
            self._is_damaged = True

    def _decoder(self) -> Any:
        decoder: Any = self.stream.codec_context
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") != "1" or decoder.name not in _ALPHA_DECODERS:
            return decoder
        with_alpha: Any = av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
        with_alpha.color_primaries, with_alpha.color_trc = decoder.color_primaries, decoder.color_trc
        return with_alpha

    def _has_lost_frames(self) -> bool:
        # Some formats count their duration from 0, and others from their first packet.
        promised = (self.container.duration or 0) / av.time_base - max(float(self.timeline.start), 0)
        is_short = 0 < self._end < promised - _MISSING_SECONDS and not self.timeline.has_joins
        kind = self.container.format.name
        is_broken = kind == "gif" and not is_pipe(self._path) and not _is_whole_gif(self._path)
        return self._is_damaged or is_short or is_broken or (kind == "mpegts" and self._has_zeros(0, None))

    def _has_zeros(self, start: int, stop: int | None) -> bool:
        if is_pipe(self._path):
            return False
        with self._path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return data.find(_ZEROS, start, len(data) if stop is None else stop) >= 0


def _is_whole_gif(path: Path) -> bool:
    """Whether its chain of blocks leads to the end. The decoder stops in silence where that breaks."""

    def palette(flags: int) -> int:
        return 3 << (flags & 7) + 1 if flags & 128 else 0

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data, suppress(IndexError):
        place = 13 + palette(data[10])
        while data[place] in b"!,":
            place += 2 if data[place] == ord("!") else 11 + palette(data[place + 9])
            while data[place]:
                place += data[place] + 1
            place += 1
        return data[place] == ord(";")
    return False


def _lead_in(packets: Iterator[av.Packet], seconds: Fraction) -> tuple[int, list[av.Packet]]:
    """How many frames can go undecoded, and the packets from there until `seconds`.

    Two groups of pictures are kept, since the first frames of an open one lean on the group before.
    """
    skipped = 0
    groups: list[list[av.Packet]] = [[]]
    for packet in packets if seconds > 0 else ():
        if packet.is_keyframe and packet.pts is not None:
            groups.append([])
        if len(groups) > 2:
            skipped += sum(not early.is_discard for early in groups.pop(0))
        groups[-1].append(packet)
        now = seconds_of(packet)
        if now is None or now >= seconds:
            break
    return skipped, [packet for group in groups for packet in group]
