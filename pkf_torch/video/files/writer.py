"""Writing video files, pipes, GIFs, pictures and folders of frames. A file appears under its name only when whole."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

import av

from pkf_torch.errors import InputError
from pkf_torch.storage import PathLike, staged
from pkf_torch.video.files.coding import FrameEncoder, configure, new_context
from pkf_torch.video.files.encoding import CONTAINERS, Encoding
from pkf_torch.video.files.info import WHOLE, Frame, Span, VideoInfo
from pkf_torch.video.files.metadata import copy_container_metadata, copy_stream_metadata, has_own_tags, name_losses
from pkf_torch.video.files.opening import PIPE, is_pipe
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.target import Target, plan_output
from pkf_torch.video.files.tracks import Tracks

Write = Callable[[Frame], None]


class PacketSink(NamedTuple):
    """An encoder, and where its packets go."""

    context: Any
    put: Callable[[av.Packet], None]


def open_writer(
    path: PathLike,
    info: VideoInfo,
    encoding: Encoding | None = None,
    *,
    source: VideoReader | None = None,
    overwrite: bool = False,
) -> AbstractContextManager[Write]:
    """Yields a function that writes one frame. The other tracks of `source` are carried over as it is read."""
    inputs = () if source is None else (source.path,)
    return write_to(plan_output(path, info, encoding or Encoding(), overwrite=overwrite, inputs=inputs), source)


@contextmanager
def write_to(target: Target, source: VideoReader | None, span: Span = WHOLE) -> Iterator[Write]:
    """The other tracks are cut to `span`, and moved back by its start."""
    with open_sink(target, source, span) as sink:
        encoder = FrameEncoder(target, sink.context)

        def write(frame: Frame) -> None:
            for packet in encoder.add(frame):
                sink.put(packet)

        yield write
        for packet in encoder.finish():
            sink.put(packet)


@contextmanager
def open_sink(target: Target, source: VideoReader | None, span: Span = WHOLE) -> Iterator[PacketSink]:
    if source is not None:
        name_losses(source, target, span)
    count = 0
    with nullcontext(target.path) if is_pipe(target.path) else staged(target.path, overwrite=target.overwrite) as draft:
        with _pictures(draft, target) if target.holds_pictures else _video(draft, target, source, span) as sink:

            def put(packet: av.Packet) -> None:
                nonlocal count
                count += 1
                sink.put(packet)

            yield sink._replace(put=put)
        if not count:
            raise InputError(f"there are no frames left to write to {target.path}.")


@contextmanager
def _pictures(draft: Path, target: Target) -> Iterator[PacketSink]:
    count = 0
    if target.is_folder:
        draft.mkdir()

    def put(packet: av.Packet) -> None:
        nonlocal count
        count += 1
        if count > 1 and not target.is_folder:
            raise InputError(f"a {target.suffix} holds one frame, and there are more: name a folder or a video file.")
        name = target.names[packet.pts or 0] if target.names else f"{count:06}{target.suffix}"
        (draft / name if target.is_folder else draft).write_bytes(bytes(packet))

    yield PacketSink(new_context(target), put)


@contextmanager
def _video(draft: Path, target: Target, source: VideoReader | None, span: Span) -> Iterator[PacketSink]:
    name = "pipe:1" if draft == PIPE else f"file:{draft}"
    output = av.open(name, "w", format=CONTAINERS[target.suffix], container_options=_container_options(target, source))
    last_dts = None

    def put(packet: av.Packet) -> None:
        nonlocal last_dts
        # Where separately coded pieces meet, their decoding times may cross.
        if last_dts is not None and packet.dts is not None and packet.dts <= last_dts:
            packet.dts = last_dts + 1
            packet.pts = max(packet.pts or 0, last_dts + 1)
        last_dts = packet.dts
        packet.stream = stream
        output.mux(packet)

    try:
        tracks = Tracks(output, span)
        try:
            stream = _add_streams(output, tracks, target, source, span)
            output.start_encoding()
        except (av.FFmpegError, ValueError) as error:
            if isinstance(error, OSError):
                raise
            stored, encoder = target.stored, target.encoder
            raise InputError(
                f"{encoder.name} cannot write {stored.width}×{stored.height} {encoder.pixels} into {target.suffix}: "
                "choose another --codec, or write .mkv."
            ) from error
        if source is not None and source.demuxer is not None:
            source.demuxer.send_others_to(tracks.write)
        yield PacketSink(stream.codec_context, put)
        if source is not None and source.demuxer is not None and span.stop is not None:
            source.demuxer.pass_others_until(span.stop)
        tracks.finish()
    except BaseException:
        with suppress(av.FFmpegError):
            output.close()
        raise
    output.close()


def _container_options(target: Target, source: VideoReader | None) -> dict[str, str]:
    kind = CONTAINERS[target.suffix]
    if kind in ("mp4", "mov"):
        flags = "+frag_keyframe+delay_moov" if is_pipe(target.path) else "+faststart"
        own_tags = source is not None and source.demuxer is not None and has_own_tags(source.demuxer.container)
        return {"movflags": flags + "+use_metadata_tags" * own_tags, "movie_timescale": "90000"}
    if kind == "gif" and source is not None and source.info.codec == "gif" and not is_pipe(source.path):
        with source.path.open("rb") as file:
            loops = re.search(rb"NETSCAPE2\.0\x03\x01(..)", file.read(2**16), re.DOTALL)
        return {"loop": str(int.from_bytes(loops[1], "little") if loops else -1)}
    # YUV4MPEG2 with more than 8 bits is FFmpeg's own extension.
    return {"strict": "unofficial"} if kind == "yuv4mpegpipe" else {}


def _add_streams(
    output: av.container.OutputContainer, tracks: Tracks, target: Target, source: VideoReader | None, span: Span
) -> av.VideoStream:
    """Add the streams in the source's order, and return the video's."""
    demuxer = None if source is None else source.demuxer
    others = [] if demuxer is None else list(demuxer.container.streams)
    position = 0 if demuxer is None else demuxer.stream.index
    for track in others[:position]:
        tracks.add(track)
    stream: Any = output.add_stream(target.encoder.name, rate=target.stored.rate)
    configure(stream.codec_context, target)
    stream.time_base = stream.codec_context.time_base
    if target.encoder.name == "libx265" and CONTAINERS[target.suffix] in ("mp4", "mov"):
        stream.codec_context.codec_tag = "hvc1"  # Apple's players need this tag.
    if target.stored.display_matrix is not None:
        stream.set_display_matrix(target.stored.display_matrix)
    for track in others[position + 1 :]:
        tracks.add(track)
    if demuxer is not None:
        copy_stream_metadata(demuxer.stream, stream, span)
        copy_container_metadata(demuxer, output, span)
    return stream
