"""Writing video files, GIFs, pictures and folders of frames, which appear under their name only when whole."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch
from PIL import Image
from torch import Tensor

from pkf_torch.storage import PathLike, check_destination, staged
from pkf_torch.video.files.encoding import CONTAINERS, Encoder, Encoding, choose_encoder
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.pixels import Converter, has_alpha
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.tracks import Tracks, copy_container_labels, copy_labels, name_dropped

Write = Callable[[Frame], None]
_Put = Callable[[av.VideoFrame], None]

_KEEPS_ROTATION = (".mp4", ".m4v", ".mov", ".mkv", ".webm")
_HDR_TRANSFERS = {16: "PQ", 18: "HLG"}


def check_output(path: PathLike, *, overwrite: bool, inputs: tuple[PathLike, ...] = ()) -> bool:
    """Refuse an output that cannot or must not be written. Returns whether it is a folder of frames."""
    target = Path(path)
    is_folder = target.is_dir() or not target.suffix or os.fspath(path).endswith(("/", os.sep))
    if not is_folder and target.suffix.lower() not in (*CONTAINERS, ".png"):
        raise ValueError(f"{target} has an unknown type: end it in {', '.join(CONTAINERS)} or .png, or name a folder.")
    check_destination(target, overwrite=overwrite, inputs=[*inputs, *(Path(source).parent for source in inputs)])
    if is_folder and target.exists() and not (target.is_dir() and all(map(_is_frame_file, target.iterdir()))):
        raise ValueError(f"{target} is not a folder of numbered frames alone, so it is not replaced: choose another.")
    return is_folder


def _is_frame_file(path: Path) -> bool:
    return path.is_file() and path.suffix == ".png" and path.stem.isdigit()


@contextmanager
def open_writer(
    path: PathLike,
    info: VideoInfo,
    encoding: Encoding | None = None,
    *,
    source: VideoReader | None = None,
    overwrite: bool = False,
) -> Iterator[Write]:
    """Yield a function that writes one frame. The other tracks of `source` are carried over as it is read."""
    is_folder = check_output(path, overwrite=overwrite, inputs=() if source is None else (source.path,))
    suffix = ".png" if is_folder else Path(path).suffix.lower()
    # Every GIF claims an alpha plane; that alone should not force a lossless codec.
    stored = replace(info, alpha=False) if info.codec == "gif" and suffix not in (".gif", ".png", ".webm") else info
    if info.display_matrix is not None and suffix not in _KEEPS_ROTATION:
        height, width = info.upright(torch.empty(info.height, info.width, device="meta")).shape
        stored = replace(stored, width=width, height=height, display_matrix=None)
    encoder = choose_encoder(suffix, stored, encoding or Encoding())
    _name_losses(suffix, info, encoder)
    converter, keeps_alpha = Converter(), has_alpha(av.VideoFormat(encoder.pixels))

    with staged(Path(path).absolute()) as draft:
        sink: AbstractContextManager[_Put]
        if suffix == ".png":
            sink = _pictures(draft, stored, encoder, source, is_folder=is_folder)
        else:
            sink = _video(draft, suffix, stored, encoder, source)
        with sink as put:
            written = False

            def write(frame: Frame) -> None:
                nonlocal written
                written = True
                picture = frame.picture if stored.display_matrix else info.upright(frame.picture)
                if len(picture) == 4 and not keeps_alpha:
                    if picture[3].min() < 0.99:
                        warnings.warn(
                            f"transparency (alpha) is dropped: {encoder.name} in {suffix} has none. "
                            "Write .webm, a folder, or .mov or .mkv with --codec png.",
                            stacklevel=1,
                        )
                    picture = picture[:3]
                gif = encoder.name == "gif"
                origin = frame.origin if stored.display_matrix == info.display_matrix else None
                coded = (
                    _with_palette(picture)
                    if gif
                    else converter.to_frame(picture, encoder.pixels, encoder.colour, origin)
                )
                coded.pts, coded.duration, coded.time_base = frame.pts, frame.duration, info.time_base
                put(coded)

            yield write
            if not written:
                raise ValueError(f"there are no frames left to write to {path}.")


def _name_losses(suffix: str, info: VideoInfo, encoder: Encoder) -> None:
    if info.pixel_aspect != 1 and suffix in (".mkv", ".webm") and not encoder.name.startswith("libx26"):
        warnings.warn(
            f"the pixel aspect ratio {info.pixel_aspect} is lost with {encoder.name} in {suffix}: write .mp4 or .mov.",
            stacklevel=3,
        )
    if info.colour.transfer in _HDR_TRANSFERS:
        kept = (
            "GIF has no HDR tags" if suffix == ".gif" else "its tags are kept, but not mastering or Dolby Vision data"
        )
        warnings.warn(f"the source is HDR ({_HDR_TRANSFERS[info.colour.transfer]}): {kept}.", stacklevel=3)


def _configure(context: Any, info: VideoInfo, encoder: Encoder) -> None:
    context.width, context.height, context.pix_fmt = info.width, info.height, encoder.pixels
    context.time_base, context.sample_aspect_ratio = info.time_base, info.pixel_aspect
    context.colorspace, context.color_range = encoder.colour.matrix, encoder.colour.range
    context.color_primaries, context.color_trc = encoder.colour.primaries, encoder.colour.transfer
    context.options = encoder.options | {"chroma_sample_location": encoder.colour.siting.name}


@contextmanager
def _pictures(
    draft: Path, info: VideoInfo, encoder: Encoder, source: VideoReader | None, *, is_folder: bool
) -> Iterator[_Put]:
    if source is not None and source.container is not None:
        name_dropped([track for track in source.container.streams if track.index != source.stream.index], "PNG")
    context: Any = av.CodecContext.create(encoder.name, "w")
    _configure(context, info, encoder)
    context.thread_count, count = 1, 0
    if is_folder:
        draft.mkdir()

    def put(frame: av.VideoFrame) -> None:
        nonlocal count
        count += 1
        if count > 1 and not is_folder:
            raise ValueError("a .png holds one frame, and there are more: name a folder or a video file.")
        (draft / f"{count:06}.png" if is_folder else draft).write_bytes(bytes(context.encode(frame)[0]))

    yield put


@contextmanager
def _video(draft: Path, suffix: str, info: VideoInfo, encoder: Encoder, source: VideoReader | None) -> Iterator[_Put]:
    options = {"movflags": "+faststart", "movie_timescale": "90000"} if CONTAINERS[suffix] in ("mp4", "mov") else {}
    output = av.open(f"file:{draft}", "w", format=CONTAINERS[suffix], container_options=options)
    try:
        tracks = Tracks(output)
        try:
            stream = _add_streams(output, tracks, suffix, info, encoder, source)
            output.start_encoding()
        except (av.FFmpegError, ValueError) as error:
            if isinstance(error, OSError):
                raise
            raise ValueError(
                f"{encoder.name} cannot write {info.width}×{info.height} {encoder.pixels} into {suffix}: "
                "choose another --codec, or write .mkv."
            ) from error
        yield lambda frame: output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
        tracks.finish()
    except BaseException:
        with suppress(av.FFmpegError):
            output.close()
        raise
    output.close()


def _add_streams(
    output: av.container.OutputContainer,
    tracks: Tracks,
    suffix: str,
    info: VideoInfo,
    encoder: Encoder,
    source: VideoReader | None,
) -> av.VideoStream:
    """Add the streams in the source's order, and return the video's."""
    others = [] if source is None or source.container is None else list(source.container.streams)
    position = source.stream.index if source is not None and others else 0
    for track in others[:position]:
        tracks.add(track)
    stream: Any = output.add_stream(encoder.name, rate=info.rate)
    # AVI counts time in frames.
    _configure(stream.codec_context, replace(info, time_base=1 / info.rate) if suffix == ".avi" else info, encoder)
    stream.time_base = stream.codec_context.time_base
    stream.codec_context.thread_type = "AUTO"
    if encoder.name == "libx265" and CONTAINERS[suffix] in ("mp4", "mov"):
        stream.codec_context.codec_tag = "hvc1"  # Apple's players need this tag.
    if info.display_matrix is not None:
        stream.set_display_matrix(info.display_matrix)
    for track in others[position + 1 :]:
        tracks.add(track)
    if source is not None and source.container is not None:
        copy_labels(source.stream, stream)
        copy_container_labels(source.container, output)
        source.on_packet = tracks.write
    return stream


def _with_palette(picture: Tensor) -> av.VideoFrame:
    """A frame with its own 255 colours, and one more for what is transparent."""
    values = (picture.detach().clamp(0, 1) * 255).round().byte().permute(1, 2, 0).cpu().numpy()
    reduced = Image.fromarray(np.ascontiguousarray(values[..., :3])).quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
    indices, colours = np.array(reduced), np.array(reduced.getpalette()).reshape(-1, 3)[:255]
    palette = np.full((256, 4), 255, np.uint8)
    palette[: len(colours), 1:] = colours
    if values.shape[-1] == 4 and (clear := values[..., 3] < 128).any():
        indices[clear], palette[255] = 255, 0
    return av.VideoFrame.from_ndarray((indices, palette), format="pal8")  # type: ignore[arg-type]
