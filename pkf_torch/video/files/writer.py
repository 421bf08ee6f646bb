"""Writing video files, pipes, GIFs, pictures and folders of frames. A file appears under its name only when whole."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import av

from pkf_torch.errors import InputError
from pkf_torch.storage import PathLike, staged
from pkf_torch.video.files.coding import FrameEncoder
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import WHOLE, Frame, Span, VideoInfo
from pkf_torch.video.files.metadata import name_losses
from pkf_torch.video.files.muxing import container_sink
from pkf_torch.video.files.opening import is_pipe
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.sinks import PacketSink, folder_sink, pages_sink, picture_sink, yuv4mpeg_sink
from pkf_torch.video.files.target import Target, plan_output

Write = Callable[[Frame], None]


def open_writer(
    path: PathLike, info: VideoInfo, encoding: Encoding, *, source: VideoReader | None = None, overwrite: bool
) -> AbstractContextManager[Write]:
    """Yields a function that writes one frame. The other tracks of `source` are carried over as it is read."""
    inputs = () if source is None else (source.path,)
    return write_to(plan_output(path, info, encoding, overwrite=overwrite, inputs=inputs), source)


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
    if source is not None and source.demuxer is not None:
        name_losses(source.demuxer, target)
    count = 0
    with nullcontext(target.path) if is_pipe(target.path) else staged(target.path, overwrite=target.overwrite) as draft:
        with _sink_for(draft, target, source, span) as sink:

            def put(packet: av.Packet) -> None:
                nonlocal count
                count += 1
                sink.put(packet)

            yield sink._replace(put=put)
        if not count:
            if span.start:
                raise InputError("the source has no frames from --start on: pass an earlier time.")
            raise InputError(f"there are no frames left to write to {target.path}.")


def _sink_for(
    draft: Path, target: Target, source: VideoReader | None, span: Span
) -> AbstractContextManager[PacketSink]:
    if target.is_folder:
        return folder_sink(draft, target)
    if target.encoder.name == "tiff" and target.holds_pictures:
        return pages_sink(draft, target, expected_pages=1 if source is None else source.count or 1)
    if target.holds_pictures:
        return picture_sink(draft, target)
    if target.suffix == ".y4m":
        return yuv4mpeg_sink(draft, target)
    return container_sink(draft, target, None if source is None else source.demuxer, span)
