"""Frames that come from a container, whose other streams pass by on the way."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.stream import Stream

from pkf_torch.errors import InputError
from pkf_torch.ops.frames import check_size
from pkf_torch.video.deinterlacer import Order
from pkf_torch.video.files.endings import has_hole, is_whole, report_cut
from pkf_torch.video.files.formats import filtered
from pkf_torch.video.files.info import ROUNDING, Span
from pkf_torch.video.files.interlacing import order_of
from pkf_torch.video.files.opening import Pipe, crop_of, is_pipe, name_of, open_container, tags_of, video_stream
from pkf_torch.video.files.pages import header_of
from pkf_torch.video.files.rate import shown_rate
from pkf_torch.video.files.side_data import SideData
from pkf_torch.video.files.timeline import INTERLEAVING, LEAP_SECONDS, Timeline, is_timed, seconds_of

# The built-in VP8 and VP9 decoders leave out the alpha plane.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_MISSING_SECONDS = 0.25
# The most bytes that follow the last packet, in the streams that end with no index and promise no duration.
_TAILS = {"yuv4mpegpipe": 0, "matroska,webm": 64}
# A transport stream's count of packets has broken off this many packets before the loss shows in its times.
_LOSS_REACH = 3
# Of a run of key frames, a survey decodes one in so many.
_KEY_FRAME_STEP = 12


class Demuxer:
    """Packets of audio and other streams go to `on_packet` as they are met, once that is set."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._pipe = Pipe(path) if is_pipe(path) else None
        self.container = open_container(path, self._pipe)
        self.timeline = Timeline(self.container)
        self._is_damaged = self._is_cut = self._is_broken = False
        self._has_frame_threads = False
        # Whether every packet of the video so far has had the time at which it is shown. AVI's are only guessed.
        self.has_all_times = self.container.format.name != "avi"
        self._latest_pts = 0
        self._end = self._reached = Fraction(0)
        try:
            self.stream = video_stream(self.container, path)
            packets = self.timeline.retime(self._demuxed())
            self.rate, head = shown_rate(self.stream, packets)
        except BaseException:
            self.close()
            raise
        self._packets = itertools.chain(iter(head), packets)
        self._crop = crop_of(self.stream)
        self.codec = self.stream.codec_context.name
        if self.codec == "h264":
            # With a thread for each slice, FFmpeg neither hides a picture's damage nor tells of it.
            self.stream.codec_context.thread_count = 1
        # That of the frame last given. A container's own overrules the frames'.
        self.pixel_aspect = Fraction(self.stream.sample_aspect_ratio or 1)
        self._has_fixed_aspect = self.stream.sample_aspect_ratio != self.stream.codec_context.sample_aspect_ratio
        self.time_base = Fraction(self.stream.time_base or 1 / self.rate)
        seconds = (self.container.duration or 0) / av.time_base
        self.count: int | None = self.stream.frames or round(seconds * self.rate) or None
        self._on_packet: Callable[[av.Packet], None] | None = None
        self._early: list[av.Packet] = []

    def close(self) -> None:
        self.container.close()
        if self._pipe is not None:
            self._pipe.close()

    def completed(self, side_data: SideData) -> SideData:
        """A frame's side data, with what only the container says."""
        mode = tags_of(self.stream).get("stereo_mode", side_data.stereo_mode)
        profile = (None if self._pipe else header_of(self.path).icc_profile) or side_data.icc_profile
        return replace(side_data, stereo_mode=None if mode == "mono" else mode, icc_profile=profile)

    def order_of(self, frame: av.VideoFrame) -> Order | None:
        # A PNG that loads in several passes calls itself interlaced.
        return None if self.container.format.name in ("png_pipe", "apng", "image2") else order_of(frame)

    def attached_picture(self, stream: Stream) -> bytes | None:
        """Cover art comes before any frame, and waits until it is sent somewhere."""
        return next((bytes(packet) for packet in self._early if packet.stream.index == stream.index), None)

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
        while seconds is None or self._reached < seconds + INTERLEAVING:
            if next(packets, None) is None:
                break
        if (seconds is None or self._end < seconds) and self._ends_early():
            report_cut(self.path)

    def _video_packets(self, skipped_seconds: Fraction = Fraction(0)) -> Iterator[av.Packet]:
        for packet in self._packets:
            seconds = seconds_of(packet) or Fraction(0)
            self._end = max(self._end, seconds + (packet.duration or 0) * packet.time_base)
            if packet.stream.index == self.stream.index:
                self._reached = seconds
                self.has_all_times &= packet.pts is not None
                if packet.pts is not None and not packet.is_discard:
                    self._latest_pts = max(self._latest_pts, packet.pts)
                yield packet
            elif self._on_packet is not None:
                self._on_packet(packet)
            elif not (skipped_seconds and is_timed(packet.stream) and seconds < skipped_seconds):
                self._early.append(packet)

    def use_frame_threads(self, count: int, pixel_aspect: Fraction) -> None:
        """Decode several frames at once, of a file whose packets all have times, and whose pixels keep this shape.

        The decoder tells of a new shape too late then.
        """
        self.stream.codec_context.thread_type = "FRAME"
        self.stream.codec_context.thread_count = count
        self._has_frame_threads = True
        self.pixel_aspect = pixel_aspect

    def packets_from(self, seconds: Fraction) -> tuple[int, list[av.Packet], Iterator[av.Packet]]:
        """How many frames can go undecoded, the video's packets from there until `seconds`, and the rest."""
        packets = self._video_packets(seconds)
        return *_lead_in(packets, seconds), packets

    def frames(self, skipped_seconds: Fraction) -> Iterator[tuple[int, av.VideoFrame]]:
        """Each frame and its index. Those in the first seconds may be left out, and are then not decoded."""
        skipped, lead_in, packets = self.packets_from(skipped_seconds)
        frames = self._decoded(itertools.chain(lead_in, packets), self._decoder(), skipped)
        index = None
        for frame in self._with_the_last(frames, skipped_seconds) if self._has_frame_threads else frames:
            check_size(str(self.path), frame.width, frame.height)
            frame.pts = frame.best_effort_timestamp
            if index is None:
                index = skipped and skipped + sum(each.pts is not None and each.pts < frame.pts for each in lead_in)
            yield index, filtered(frame, *self._crop)[0]
            index += 1
        if not index and self._pipe is not None and self._pipe.has_index_last():
            raise InputError(f"{name_of(self.path)} has its index at its end, out of a pipe's reach: name the file.")
        if index and (self._is_broken or self._ends_early()):
            report_cut(self.path)
        elif index and (self._is_damaged or self._has_hole()):
            warnings.warn(f"{name_of(self.path)} is damaged: the {index} frames that decode are used.", stacklevel=2)

    def _decoded(self, packets: Iterable[av.Packet], decoder: Any, skipped: int) -> Iterator[Any]:
        """Frames with the pts of their packets."""
        may_lack_references = skipped > 0
        aspects: dict[int | None, Fraction] = {}
        for packet in itertools.chain(packets, [None]):
            # At the end, this tells of the last packet, and of the frames that the decoder still held.
            self._is_broken &= packet is None
            try:
                decoded = decoder.decode(packet)
            except av.FFmpegError:
                # After a skip, the first packets may lean on pictures that were never decoded.
                self._is_broken = not may_lack_references
                decoded = []
            self._is_broken |= any(frame.is_corrupt for frame in decoded)
            self._is_damaged |= self._is_broken
            if packet is not None and packet.is_keyframe and not self._has_frame_threads:
                aspects[packet.pts] = self._aspect_in(decoder)
            for frame in decoded:
                may_lack_references = False
                self.pixel_aspect = aspects.pop(frame.pts, self.pixel_aspect)
                yield frame

    def _with_the_last(self, frames: Iterator[Any], skipped_seconds: Fraction) -> Iterator[Any]:
        """After an error near the end, PyAV drops what the threads still hold. That is then decoded without them."""
        last = None
        latest = -math.inf
        for frame in frames:
            last = frame.pts
            latest = max(latest, last or 0)
            yield frame
        is_short = latest < self._latest_pts
        # Threads may also give a frame before they have marked it, and only that shows a transport stream to be cut.
        if self.has_all_times and (is_short or self._is_broken or self.container.format.name == "mpegts"):
            yield from self._frames_after(last, skipped_seconds)

    def _frames_after(self, last: int | None, skipped_seconds: Fraction) -> list[Any]:
        """Those shown after the one with this pts, which may be out of order. It also judges the end afresh."""
        rest: list[Any] | None = [] if last is None else None
        with closing(Demuxer(self.path)) as again:
            again.let_others_go()
            skipped, lead_in, packets = again.packets_from(skipped_seconds if last is None else last * self.time_base)
            for frame in self._decoded(itertools.chain(lead_in, packets), again.stream.codec_context, skipped):
                if frame.pts == last:
                    rest = []
                elif rest is not None:
                    rest.append(frame)
        return rest or []

    def key_frames(self, span: Span) -> Iterator[tuple[int, av.VideoFrame]]:
        """The key frame under which a span starts, and those within it, with their indices."""
        self.let_others_go()
        decoder = self.stream.codec_context
        for index, packet in _key_packets(self._video_packets(), span):
            try:
                frames = [*decoder.decode(packet), *decoder.decode(None)]
            except av.FFmpegError:
                frames = []
            self.pixel_aspect = self._aspect_in(decoder)
            decoder.flush_buffers()
            yield from ((index, filtered(frame, *self._crop)[0]) for frame in frames)

    def runs(self, span: Span, spacing: Fraction, length: int) -> Iterator[list[av.VideoFrame]]:
        """Runs of up to `length` frames in a span, each from the first key frame `spacing` seconds after the last."""
        self.let_others_go()
        decoder = self.stream.codec_context
        due = span.start
        run: list[av.VideoFrame] | None = None
        for packet in self._video_packets():
            seconds = (seconds_of(packet) or Fraction(0)) + ROUNDING
            if span.stop is not None and seconds >= span.stop:
                break
            if run is None and packet.is_keyframe and seconds >= due:
                decoder.flush_buffers()
                due, run = seconds + spacing, []
            if run is not None:
                with suppress(av.FFmpegError):
                    run += (filtered(frame, *self._crop)[0] for frame in decoder.decode(packet))
                if len(run) >= length:
                    yield run
                    # Key frames may be far apart, so where the next run is soon due it follows on.
                    due, run = (seconds + spacing, []) if due < seconds + length / self.rate else (due, None)
        if run:
            yield run

    def _aspect_in(self, decoder: Any) -> Fraction:
        aspect = None if self._has_fixed_aspect else decoder.sample_aspect_ratio
        return Fraction(aspect or self.pixel_aspect)

    def _demuxed(self) -> Iterator[av.Packet]:
        kind = self.container.format.name
        last_start = last_end = 0
        expected = None
        suspect = 0
        try:
            for packet in self.container.demux():
                if not packet.size:
                    continue
                # A transport stream's count also breaks off where two whole ones were joined.
                self._is_cut = packet.is_corrupt and kind != "mpegts"
                self._is_damaged |= self._is_cut
                if packet.stream.index == self.stream.index and packet.dts is not None:
                    suspect = _LOSS_REACH if packet.is_corrupt else max(suspect - 1, 0)
                    skipped = 0 if expected is None else (packet.dts - expected) * packet.time_base
                    self._is_damaged |= bool(suspect) and 0 < skipped < LEAP_SECONDS
                    expected = packet.dts + 2 * (packet.duration or 0)
                if packet.pos is not None:
                    # Several packets may share one block.
                    last_end = packet.size + (last_end if packet.pos == last_start else packet.pos)
                    last_start = packet.pos
                yield packet
            self._is_cut |= self._ends_in_a_packet(last_end)
        except av.FFmpegError:
            self._is_cut = True
        if self._pipe is not None:
            self._pipe.raise_if_interrupted()

    def _ends_in_a_packet(self, last_end: int) -> bool:
        """Demuxers drop half a packet in silence."""
        kind = self.container.format.name
        if self._pipe is None and kind != "yuv4mpegpipe":
            return not is_whole(self.path, kind)
        size = self.path.stat().st_size if self._pipe is None else self._pipe.size
        if kind == "mpegts":
            return all(size % length for length in (188, 192, 204))
        has_tail = kind == "matroska,webm" and (bool(self.container.duration) or self._has_alpha_plane())
        return kind in _TAILS and not has_tail and size - last_end > _TAILS[kind]

    def _has_alpha_plane(self) -> bool:
        return tags_of(self.stream).get("alpha_mode") == "1" and self.stream.codec_context.name in _ALPHA_DECODERS

    def _decoder(self) -> Any:
        decoder: Any = self.stream.codec_context
        if not self._has_alpha_plane():
            return decoder
        with_alpha: Any = av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
        with_alpha.color_primaries, with_alpha.color_trc = decoder.color_primaries, decoder.color_trc
        return with_alpha

    def _ends_early(self) -> bool:
        """Once every packet has been read."""
        # Some formats count their duration from 0, and others from their first packet. Some leave it to be guessed.
        promised = (self.container.duration or 0) / av.time_base - max(float(self.timeline.start), 0)
        is_guess = self.timeline.may_leap or self.container.start_time is None or self.container.format.name == "avi"
        return self._is_cut or (0 < self._end < promised - _MISSING_SECONDS and not is_guess)

    def _has_hole(self) -> bool:
        return self._pipe is None and has_hole(self.path, self.container.format.name)


def _key_packets(packets: Iterator[av.Packet], span: Span) -> Iterator[tuple[int, av.Packet]]:
    first: list[tuple[int, av.Packet]] = []
    last_taken = -_KEY_FRAME_STEP
    was_key = False
    for index, packet in enumerate(packets):
        seconds = seconds_of(packet) or Fraction(0)
        if seconds > span.start + ROUNDING:
            yield from first
            first = []
        if span.stop is not None and seconds >= span.stop:
            return
        if packet.is_keyframe and seconds <= span.start + ROUNDING:
            first = [(index, packet)]
        elif packet.is_keyframe and (not was_key or index >= last_taken + _KEY_FRAME_STEP):
            last_taken = index
            yield index, packet
        was_key = packet.is_keyframe
    yield from first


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
