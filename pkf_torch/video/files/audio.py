"""Carrying a track of sound into an output: as it is where players can take it, or else coded anew."""

import warnings
from fractions import Fraction
from typing import Any

import av
from av.container import OutputContainer

from pkf_torch.errors import InputError
from pkf_torch.video.files.metadata import describe
from pkf_torch.video.files.timeline import seconds_of

# These containers accept almost anything, but players read, in time, only the codecs whose names start so.
PLAYABLE_AUDIO = {
    "avi": ("aac", "ac3", "mp2", "mp3", "pcm"),
    "mpegts": ("aac", "ac3", "dts", "eac3", "mp2", "mp3", "opus"),
    "mp4": ("aac", "ac3", "alac", "dts", "eac3", "flac", "mp2", "mp3", "opus", "truehd"),
}
# Sound that strays from its timestamps by fewer seconds than this is left where it is.
STRAY = Fraction(1, 50)
# An encoder's priming is no longer than this. More sound before 0 is what an edit list cut off.
_PRIMING = Fraction(1, 20)
# An edit list can hide all that a decoder needs to settle.
_PRE_ROLL = Fraction(1, 8)
# FLAC and AAC hold no more.
MOST_CHANNELS = 8
# The layouts that players know in AAC, and the usual one for each number of channels.
_AAC_LAYOUTS = ("mono", "stereo", "2.1", "3.0", "4.0", "quad", "5.0", "5.1", "7.1")
_USUAL_LAYOUTS = dict(enumerate(("mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1"), 1))
# MP4 needs a layout, and FFmpeg has one for these larger numbers of channels.
_MP4_COUNTS = (10, 12, 16, 24)


class AudioCopy:
    """A track whose packets are kept as they are."""

    def __init__(self, stream: av.AudioStream, container: str, *, is_from_start: bool) -> None:
        self.stream = stream
        self._container = container
        self._is_from_start = is_from_start
        self._first: Fraction | None = None
        self._last: int | None = None
        self._end = 0
        if container == "mp4" and stream.codec_context.name.startswith("pcm") and not is_labelled(stream.layout):
            stream.layout = _USUAL_LAYOUTS[stream.layout.nb_channels]
        if container == "avi" and not stream.codec_context.name.startswith("pcm"):
            # AVI would count time in blocks of the source's size, and not in packets.
            stream.codec_context.options = {"block_align": "0"}
            stream.codec_context.open()

    def packets(self, packet: av.Packet) -> list[av.Packet]:
        if self._is_cut_off(packet):
            return []
        # TrueHD's packets are shorter than Matroska's tick, so some rightly share a time.
        shares_tick = packet.dts == self._last and not packet.duration and self._container == "matroska"
        if self._last is not None and (packet.dts is None or packet.dts <= self._last) and not shares_tick:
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

    def _is_cut_off(self, packet: av.Packet) -> bool:
        """Only an edit list hides sound before 0. Matroska would play it, and AVI would play all the rest late."""
        start = seconds_of(packet)
        if start is None or start >= 0:
            return False
        if not self._is_from_start:
            return True
        self._first = self._first or start
        end = start + (packet.duration or 0) * packet.time_base
        if self._container == "avi":
            return start + end < 0
        if self._container in ("mp4", "mov"):
            return end < -_PRE_ROLL
        return end <= 0 and self._first < -_PRIMING


class AudioConversion:
    """Sound that is coded anew, with each channel that it starts with. None is mixed into another."""

    def __init__(self, output: OutputContainer, source: av.AudioStream, *, lossless: bool) -> None:
        self._layout = source.layout if source.layout.nb_channels else av.AudioLayout("stereo")
        self.stream = _add_encoder(output, source, self._layout, lossless=lossless)
        self._is_dvd_pcm = source.codec_context.name == "pcm_dvd"
        self._resampler: av.AudioResampler | None = None
        self._form: tuple[Any, ...] = ()
        # AVI's sound has no timestamps, so it must start with the file.
        self._next = 0 if output.format.name == "avi" else None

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
        """At the output's form, after silence if it comes late, and without its start if it comes early."""
        stream = self.stream
        form = (sound.format.name, sound.layout.name, sound.rate)
        if self._resampler is None or form != self._form:
            layout = sound.layout if sound.layout.nb_channels == self._layout.nb_channels else self._layout
            self._resampler = av.AudioResampler(stream.format, layout, stream.rate)
            self._form = form
        due = (self._next or 0) if sound.time is None else round(sound.time * stream.rate)
        self._next = max(due, 0) if self._next is None else self._next
        gap = due - self._next
        leeway = STRAY * stream.rate if self._next else 0
        if self._is_dvd_pcm and self._next:
            # Its timestamps may be those of the next packet.
            leeway += sound.samples
        sound.pts = None
        parts = [self._relabelled(part) for part in self._resampler.resample(sound)]
        if gap < -leeway:
            parts = _without_start(parts, -gap)
        if gap > leeway:
            parts = [self._silence(min(gap - start, stream.rate)) for start in range(0, gap, stream.rate)] + parts
        for part in parts:
            part.pts, part.time_base = self._next, Fraction(1, stream.rate)
            self._next += part.samples
        return parts

    def _relabelled(self, sound: av.AudioFrame) -> av.AudioFrame:
        """The same samples under the output's names for the channels, by which a resampler would mix them."""
        result = self._silence(sound.samples)
        for plane, samples in zip(result.planes, sound.planes, strict=True):
            plane.update(bytes(samples)[: plane.buffer_size].ljust(plane.buffer_size, b"\0"))
        return result

    def _silence(self, samples: int) -> av.AudioFrame:
        silence = av.AudioFrame(self.stream.format.name, self.stream.layout, samples)
        silence.rate = self.stream.rate
        for plane in silence.planes:
            plane.update(bytes(plane.buffer_size))
        return silence


def _add_encoder(output: OutputContainer, source: av.AudioStream, layout: av.AudioLayout, *, lossless: bool) -> Any:
    """A stream that players read in this container, and that keeps every channel."""
    container, channels = output.format.name, layout.nb_channels
    is_exact = source.codec_context.codec.lossless
    is_deep = is_exact and source.format is not None and source.format.bits > 16
    usual = _USUAL_LAYOUTS.get(channels, f"{channels}c" if container == "mp4" else f"{channels} channels")
    name = layout.name if is_labelled(layout) and channels > 2 else usual
    # AAC would take one of six unlabelled channels for a subwoofer's, and keep only its bass.
    suits_aac = name.removesuffix("(side)") in _AAC_LAYOUTS and (is_labelled(layout) or channels <= 2)
    # Opus's default family puts 5 and 7 channels out of order. The family 255 has no layouts.
    family = "1" if channels == 5 else "255" if channels == 7 or channels > MOST_CHANNELS else "-1"
    if (container, family) == ("mpegts", "255") or (name == f"{channels}c" and channels not in _MP4_COUNTS):
        raise InputError(f"{container} cannot hold these {channels} channels of sound: write .mov or .mkv.")
    suits_lossless = {"avi": True, "matroska": True, "mp4": lossless or not suits_aac}
    if suits_lossless.get(container, container == "mov" and (is_exact or lossless or not suits_aac)):
        suits_flac = container in ("matroska", "mp4") and channels <= MOST_CHANNELS
        codec = "flac" if suits_flac else "pcm_s24le" if is_deep else "pcm_s16le"
        return output.add_stream(codec, source.rate or 48000, layout=name, format="s32" if is_deep else "s16")
    if suits_aac and container != "webm":
        rate = source.rate if source.rate in (32000, 44100) else 48000
        return output.add_stream("aac", rate, layout=name.removesuffix("(side)"), bit_rate=96_000 * channels)
    return output.add_stream("libopus", 48000, {"mapping_family": family}, layout=usual, bit_rate=96_000 * channels)


def is_labelled(layout: av.AudioLayout) -> bool:
    return "channels" not in layout.name


def _without_start(parts: list[av.AudioFrame], samples: int) -> list[av.AudioFrame]:
    queue = av.AudioFifo()
    for part in parts:
        part.pts = None
        queue.write(part)
    queue.read(samples, partial=True)
    rest = queue.read()
    return [] if rest is None else [rest]
