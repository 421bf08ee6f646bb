"""Where packets go when the output is a container, which takes the source's other tracks too."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import av
from av.container import OutputContainer

from pkf_torch.errors import InputError
from pkf_torch.video.files import matroska
from pkf_torch.video.files.coding import configure
from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.encoding import CONTAINERS
from pkf_torch.video.files.info import Span
from pkf_torch.video.files.metadata import copy_container_metadata, copy_stream_metadata, has_own_tags
from pkf_torch.video.files.opening import is_pipe
from pkf_torch.video.files.sinks import PacketSink
from pkf_torch.video.files.target import Target
from pkf_torch.video.files.tracks import Tracks


@contextmanager
def container_sink(draft: Path, target: Target, source: Demuxer | None, span: Span) -> Iterator[PacketSink]:
    options = _container_options(target, source)
    output = av.open(f"file:{draft}", "w", format=CONTAINERS[target.suffix], container_options=options)
    tracks = None if source is None or target.is_video_only else Tracks(output, source, target, span)
    last_dts = None
    # The other tracks come from the thread that reads.
    lock = threading.Lock()

    def locked(mux: Callable[[av.Packet], None], packet: av.Packet) -> None:
        with lock:
            mux(packet)

    def put(packet: av.Packet) -> None:
        nonlocal last_dts
        if last_dts is None and tracks is not None:
            tracks.begin()
        if last_dts is None and target.suffix == ".avi":
            # AVI cannot start late, but it can hold its first picture.
            packet.pts = packet.dts = 0
        # Where separately coded pieces meet, their decoding times may cross.
        if last_dts is not None and packet.dts is not None and packet.dts <= last_dts:
            packet.dts = last_dts + 1
            packet.pts = max(packet.pts or 0, last_dts + 1)
        last_dts = packet.dts
        packet.stream = stream
        output.mux(packet)

    try:
        stream = _add_streams(output, tracks, target, source)
        if source is not None:
            copy_container_metadata(source, stream, target, span)
        if _needs_completing(target):
            matroska.make_room(stream)
        with _blaming_codec(target, av.FFmpegError):
            output.start_encoding()
        if source is not None and tracks is not None:
            source.send_others_to(partial(locked, tracks.write))
        yield PacketSink(stream.codec_context, partial(locked, put))
        if source is not None and tracks is not None:
            if span.stop is not None:
                source.pass_others_until(span.stop)
            tracks.finish()
    except BaseException:
        with suppress(av.FFmpegError):
            output.close()
        raise
    output.close()
    if _needs_completing(target):
        matroska.complete_header(draft, target.stored, with_aspect=_needs_aspect(target))


def _needs_aspect(target: Target) -> bool:
    """H.264 and HEVC state it themselves, and may change it."""
    return target.stored.pixel_aspect != 1 and not target.can_change_aspect


def _needs_completing(target: Target) -> bool:
    side_data = target.stored.side_data
    is_hdr = side_data.mastering is not None or side_data.light_level is not None
    return target.is_matroska_file and (is_hdr or _needs_aspect(target))


@contextmanager
def _blaming_codec(target: Target, refusal: type[Exception]) -> Iterator[None]:
    try:
        yield
    except refusal as error:
        if isinstance(error, OSError):
            raise
        stored, encoder = target.stored, target.encoder
        raise InputError(
            f"{encoder.name} cannot write {stored.width}×{stored.height} {encoder.pixels} into {target.suffix}: "
            f"choose another --codec, or write {'.mov or .avi' if target.suffix == '.mkv' else '.mkv'}."
        ) from error


def _container_options(target: Target, source: Demuxer | None) -> dict[str, str]:
    kind = CONTAINERS[target.suffix]
    if kind in ("mp4", "mov"):
        flags = "+frag_keyframe+delay_moov" if is_pipe(target.path) else "+faststart"
        if source is not None and has_own_tags(source.container):
            flags += "+use_metadata_tags"
        return {"movflags": flags, "movie_timescale": "90000"}
    if kind == "gif" and source is not None and source.codec == "gif" and not is_pipe(source.path):
        with source.path.open("rb") as file:
            loops = re.search(rb"NETSCAPE2\.0\x03\x01(..)", file.read(2**16), re.DOTALL)
        return {"loop": str(int.from_bytes(loops[1], "little") if loops else -1)}
    return {}


def _add_streams(output: OutputContainer, tracks: Tracks | None, target: Target, source: Demuxer | None) -> Any:
    """Add the streams in the source's order, and return the video's. Any other video comes after it."""
    if source is None or tracks is None:
        return _add_video(output, target)
    for stream in sorted(source.container.streams, key=lambda each: each.type == "video" and each is not source.stream):
        if stream is source.stream:
            video = _add_video(output, target)
            copy_stream_metadata(stream, video, target)
            video.disposition |= av.stream.Disposition.default
        else:
            tracks.add(stream)
    return video


def _add_video(output: OutputContainer, target: Target) -> Any:
    with _blaming_codec(target, ValueError):
        stream: Any = output.add_stream(target.encoder.name, rate=target.stored.rate)
    configure(stream.codec_context, target)
    stream.time_base = stream.codec_context.time_base
    side_data = target.stored.side_data
    if stream.codec_context.codec.canonical_name == "hevc" and CONTAINERS[target.suffix] in ("mp4", "mov"):
        stream.codec_context.codec_tag = "hvc1"  # Apple's players need this tag.
    if side_data.display_matrix is not None:
        stream.set_display_matrix(side_data.display_matrix)
    if side_data.stereo_mode is not None and target.holds_stereo_tag:
        stream.metadata["stereo_mode"] = side_data.stereo_mode
    return stream
