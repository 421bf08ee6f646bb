"""Carrying a track of sound into an output: as it is where players can take it, or else coded anew."""

import warnings
from fractions import Fraction
from typing import Any

import av
from av.container import OutputContainer

from pkf_torch.video.files.metadata import describe
from pkf_torch.video.files.timeline import seconds_of

# These containers accept almost anything, but players read only the codecs that start with these names.
PLAYABLE_AUDIO = {
    "avi": ("aac", "ac3", "adpcm", "dts", "mp2", "mp3", "pcm", "wma"),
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


class AudioCopy:
    """A track whose packets are kept as they are."""

    def __init__(self, stream: av.AudioStream, container: str, *, is_from_start: bool) -> None:
        self.stream = stream
        self._container = container
        self._is_from_start = is_from_start
        self._first: Fraction | None = None
        self._last: int | None = None
        self._end = 0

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
    """Sound that is coded anew, in one layout whatever the source's does."""

    def __init__(self, output: OutputContainer, source: av.AudioStream, *, lossless: bool) -> None:
        codec, sample_format = _choose_codec(output.format.name, source, lossless=lossless)
        channels = source.layout.nb_channels or 2
        layout = av.AudioLayout(f"{channels}c")
        if sample_format is None:
            rate = source.rate if codec == "aac" and source.rate in (32000, 44100) else 48000
            stream = output.add_stream(codec, rate, layout=layout, bit_rate=96_000 * channels)
        else:
            is_named = "channels" not in source.layout.name
            layout = source.layout if is_named else layout
            stream = output.add_stream(codec, source.rate or 48000, layout=layout, format=sample_format)
        self.stream: Any = stream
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
            self._resampler = av.AudioResampler(stream.format, stream.layout, stream.rate)
            self._form = form
        due = (self._next or 0) if sound.time is None else round(sound.time * stream.rate)
        self._next = max(due, 0) if self._next is None else self._next
        gap = due - self._next
        leeway = STRAY * stream.rate if self._next else 0
        if self._is_dvd_pcm and self._next:
            # Its timestamps may be those of the next packet.
            leeway += sound.samples
        sound.pts = None
        parts = self._resampler.resample(sound)
        if gap < -leeway:
            parts = _without_start(parts, -gap)
        if gap > leeway:
            parts = [self._silence(min(gap - start, stream.rate)) for start in range(0, gap, stream.rate)] + parts
        for part in parts:
            part.pts, part.time_base = self._next, Fraction(1, stream.rate)
            self._next += part.samples
        return parts

    def _silence(self, samples: int) -> av.AudioFrame:
        silence = av.AudioFrame(self.stream.format.name, self.stream.layout, samples)
        silence.rate = self.stream.rate
        for plane in silence.planes:
            plane.update(bytes(plane.buffer_size))
        return silence


def _choose_codec(container: str, source: av.AudioStream, *, lossless: bool) -> tuple[str, str | None]:
    """An encoder that players read in this container, and its format of samples if it is lossless."""
    is_exact = source.codec_context.codec.lossless
    is_deep = is_exact and source.format is not None and source.format.bits > 16
    has_few_channels = source.layout.nb_channels <= MOST_CHANNELS
    if has_few_channels and (container == "matroska" or (container == "mp4" and lossless)):
        return "flac", "s32" if is_deep else "s16"
    suits_pcm = {"avi": True, "matroska": True, "mp4": not has_few_channels, "mov": is_exact or lossless}
    if suits_pcm.get(container):
        return ("pcm_s24le", "s32") if is_deep else ("pcm_s16le", "s16")
    return "libopus" if container == "webm" else "aac", None


def _without_start(parts: list[av.AudioFrame], samples: int) -> list[av.AudioFrame]:
    queue = av.AudioFifo()
    for part in parts:
        part.pts = None
        queue.write(part)
    queue.read(samples, partial=True)
    rest = queue.read()
    return [] if rest is None else [rest]
