"""Carrying audio, subtitles and other tracks from a source file into an output."""

import io
import warnings
from typing import Any

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream


class Tracks:
    """Copies each track where the container allows, converts audio where it does not, and names what is dropped."""

    def __init__(self, output: OutputContainer) -> None:
        self._output = output
        self._copied: dict[int, Stream] = {}
        self._converted: dict[int, av.AudioStream] = {}

    def add(self, stream: Stream) -> None:
        container = self._output.format.name
        if container != "gif" and _fits(stream, container):
            added = self._copied[stream.index] = self._output.add_stream_from_template(stream, opaque=True)
        elif container != "gif" and isinstance(stream, av.AudioStream) and stream.codec_context is not None:
            codec: Any = "libopus" if container == "webm" else "aac"
            warnings.warn(f"{_describe(stream)} does not fit {container}, so it is converted to {codec}.", stacklevel=2)
            rate = stream.rate if codec == "aac" and stream.rate in (32000, 44100) else 48000
            layout = av.AudioLayout(f"{stream.layout.nb_channels}c")
            added = self._converted[stream.index] = self._output.add_stream(codec, rate, layout=layout)
            added.bit_rate = 96_000 * layout.nb_channels
        else:
            name_dropped([stream], container)
            return
        copy_labels(stream, added)

    def write(self, packet: av.Packet) -> None:
        index = packet.stream.index
        if index in self._copied and packet.size:
            packet.stream = self._copied[index]
            self._output.mux(packet)
        elif index in self._converted:
            try:
                sounds: list[Any] = packet.decode()
            except av.InvalidDataError:
                warnings.warn(f"{_describe(packet.stream)} is damaged: what decodes is kept.", stacklevel=2)
                return
            for sound in sounds:
                self._output.mux(self._converted[index].encode(sound))

    def finish(self) -> None:
        for stream in self._converted.values():
            self._output.mux(stream.encode(None))


def copy_labels(source: Stream, target: Stream) -> None:
    """Language, title and flags. Statistics and the encoder's name would be untrue of the new file."""
    kept = ("language", "title", "handler_name", "name", "filename", "mimetype", "timecode")
    target.metadata.update({key: value for key, value in source.metadata.items() if key.lower() in kept})
    target.disposition = source.disposition


def copy_container_labels(source: InputContainer, target: OutputContainer) -> None:
    stale = ("encoder", "major_brand", "minor_version", "compatible_brands")
    target.metadata.update({key: value for key, value in source.metadata.items() if key.lower() not in stale})
    target.set_chapters(source.chapters())


def name_dropped(streams: list[Stream], destination: str) -> None:
    for stream in streams:
        warnings.warn(
            f"{_describe(stream)} does not fit {destination} and is dropped: the source's own file type may keep it.",
            stacklevel=3,
        )


def _describe(stream: Stream) -> str:
    codec = f" ({stream.codec_context.name})" if stream.codec_context else ""
    return f"the {stream.type} track {stream.index}{codec}"


def _fits(stream: Stream, container: str) -> bool:
    """Only writing a header shows whether a container takes a codec."""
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
    # MPEG-TS accepts anything, as private data that no player reads.
    return container != "mpegts" or stream.codec_context.codec.canonical_name in (
        "aac",
        "ac3",
        "eac3",
        "mp2",
        "mp3",
        "opus",
    )
