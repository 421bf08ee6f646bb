"""Reading video files, GIFs and folders of frames, one frame at a time."""

import itertools
import re
import struct
import warnings
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import av
import av.filter
from av.container import InputContainer
from av.stream import Disposition

from pkf_torch.storage import PathLike
from pkf_torch.video.files.info import PICTURE_SUFFIXES, Frame, VideoInfo
from pkf_torch.video.files.pixels import Colour, Converter, Origin, has_alpha
from pkf_torch.video.ops.frames import check_size

# FFmpeg draws text files as pictures of a terminal.
_TEXT_CODECS = ("ansi", "bintext", "xbin", "idf")
# The built-in VP8 and VP9 decoders leave out the alpha plane.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_MISSING_SECONDS = 0.25
_USUAL_RATE = Fraction(30)


class VideoReader:
    """Yields each `Frame` once. Packets of audio and other streams go to `on_packet` as they are met."""

    def __init__(self, path: PathLike, *, folder_rate: Fraction | None = None) -> None:
        self.path = Path(path)
        self.container: InputContainer | None = None
        self.on_packet: Callable[[av.Packet], None] = lambda packet: None
        self._early_packets: list[av.Packet] | None = []
        if folder_rate is not None and self.path.is_file():
            raise ValueError(f"--rate applies only to a folder of frames, and {path} has its own: leave it out.")
        try:
            self._open(folder_rate or _USUAL_RATE)
        except BaseException:
            self.close()
            raise

    def _open(self, folder_rate: Fraction) -> None:
        if self.path.is_dir():
            files = _frame_files(self.path)
            self.count: int | None = len(files)
            decoded, codec, aspect = _folder_frames(files), "", None
            rate, time_base = folder_rate, 1 / folder_rate
        else:
            self.container = _open_container(self.path)
            self.stream = stream = _video_stream(self.container, self.path)
            rate = stream.guessed_rate or stream.average_rate or folder_rate
            time_base, codec, aspect = (
                stream.time_base or 1 / rate,
                stream.codec_context.name,
                stream.sample_aspect_ratio,
            )
            self.count = stream.frames or round((self.container.duration or 0) / av.time_base * rate) or None
            decoded = self._file_frames(self.container)
        first = next(decoded, None)
        if first is None:
            raise ValueError(f"{self.path} has no frame that can be decoded: it is damaged, or not a video.")
        matrix = first.side_data.get("DISPLAYMATRIX")
        self.info = VideoInfo(
            width=first.width,
            height=first.height,
            rate=Fraction(rate),
            time_base=Fraction(time_base),
            pixels=first.format.name,
            colour=Colour.of(first),
            codec=codec,
            alpha=has_alpha(first.format),
            pixel_aspect=Fraction(aspect or 1),
            display_matrix=None if matrix is None else struct.unpack("9i", bytes(matrix)),
        )
        self._decoded: Iterator[av.VideoFrame] = itertools.chain([first], decoded)
        if first.interlaced_frame:
            warnings.warn(f"{self.path} is interlaced: it is deinterlaced, at the same frame rate.", stacklevel=3)
            self._decoded = _deinterlaced(self._decoded, self.info)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.container is not None:
            self.container.close()

    def __iter__(self) -> Iterator[Frame]:
        for packet in self._early_packets or ():
            self.on_packet(packet)
        self._early_packets = None
        info, converter = self.info, Converter()
        period, last = max(round(1 / (info.rate * info.time_base)), 1), None
        for index, frame in enumerate(self._decoded):
            if (frame.width, frame.height) != (info.width, info.height):
                raise ValueError(
                    f"{self.path} changes size at frame {index}, from {info.width}×{info.height} to "
                    f"{frame.width}×{frame.height}: split it there, or scale it to one size."
                )
            # Raw streams have no timestamps, and joined ones may jump back.
            pts = frame.pts if frame.pts is not None else 0 if last is None else last + period
            last = pts if last is None or pts > last else last + period
            picture = converter.to_tensor(frame, alpha=info.alpha)
            yield Frame(picture, last, frame.duration or period, Origin(frame, picture))

    def _file_frames(self, container: InputContainer) -> Iterator[av.VideoFrame]:
        decoder: Any = self.stream.codec_context
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and decoder.name in _ALPHA_DECODERS:
            tagged, decoder = decoder, av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
            decoder.color_primaries, decoder.color_trc = tagged.color_primaries, tagged.color_trc
        damaged, end, frames = False, 0.0, 0
        for packet in _packets(container):
            damaged = damaged or packet is None or packet.is_corrupt
            if packet is not None and packet.pts is not None:
                end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            if packet is not None and packet.stream.index != self.stream.index:
                (self.on_packet if self._early_packets is None else self._early_packets.append)(packet)
                continue
            try:
                decoded = decoder.decode(packet if packet is not None and packet.size else None)
            except av.FFmpegError:
                damaged, decoded = True, []
            for frame in decoded:
                check_size(str(self.path), frame.width, frame.height)
                frame.pts, frames = frame.best_effort_timestamp, frames + 1
                damaged = damaged or frame.is_corrupt
                yield frame
        promised = (container.duration or 0) / av.time_base
        if frames and (damaged or 0 < end < promised - _MISSING_SECONDS):
            warnings.warn(
                f"{self.path} is damaged or cut short: the {frames} frames that decode are used.", stacklevel=2
            )


def in_step(readers: Sequence[VideoReader]) -> Iterator[Sequence[Frame]]:
    """Their frames, paired by their order, until one ends."""
    for index, frames in enumerate(itertools.zip_longest(*readers)):
        ended = [reader.path for reader, frame in zip(readers, frames, strict=True) if frame is None]
        if ended:
            warnings.warn(f"{ended[0]} ends after {index} frames, so only those are used.", stacklevel=2)
            return
        yield frames


def _open_container(path: Path) -> InputContainer:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty.")
    try:
        # The prefix and the option keep ":" and "%" in a name from meaning anything to FFmpeg.
        return av.open(f"file:{path}", "r", container_options={"pattern_type": "none"}, metadata_errors="replace")
    except av.FFmpegError as error:
        raise ValueError(f"{path} is not a video, or is damaged or cut short ({error.strerror}).") from error


def _video_stream(container: InputContainer, path: Path) -> av.VideoStream:
    streams = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
    if not streams:
        raise ValueError(f"{path} has {'only audio, and ' if container.streams.audio else ''}no video stream.")
    if streams[0].codec_context is None:
        raise ValueError(f"{path} uses a video codec that cannot be decoded here.")
    if streams[0].codec_context.name in _TEXT_CODECS:
        raise ValueError(f"{path} is text, not a video.")
    check_size(str(path), streams[0].width, streams[0].height)
    return streams[0]


def _packets(container: InputContainer) -> Iterator[av.Packet | None]:
    """All packets, and None where the file can be read no further."""
    try:
        yield from container.demux()
    except av.FFmpegError:
        yield None


def _frame_files(folder: Path) -> list[Path]:
    """A folder's pictures, with 2.png before 10.png."""
    files = [path for path in folder.iterdir() if path.suffix.lower() in PICTURE_SUFFIXES and path.name[0] != "."]
    if not files:
        raise ValueError(f"the folder {folder} has no pictures ({', '.join(PICTURE_SUFFIXES)}).")
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(32), path.name.lower()))


def _folder_frames(files: list[Path]) -> Iterator[av.VideoFrame]:
    for index, path in enumerate(files):
        with _open_container(path) as container:
            try:
                frame = next(container.decode(_video_stream(container, path)))
            except (av.FFmpegError, StopIteration) as error:
                raise ValueError(f"{path} is damaged, or not a picture.") from error
        frame.pts, frame.duration = index, 1
        yield frame


def _deinterlaced(frames: Iterator[av.VideoFrame], info: VideoInfo) -> Iterator[av.VideoFrame]:
    graph = av.filter.Graph()
    source = graph.add(
        "buffer",
        f"video_size={info.width}x{info.height}:pix_fmt={info.pixels}:time_base={info.time_base}"
        f":colorspace={info.colour.matrix}:range={info.colour.range}",
    )
    stages = graph.add("bwdif", "mode=send_frame"), graph.add("settb", str(info.time_base)), graph.add("buffersink")
    graph.link_nodes(source, *stages).configure()
    for frame in itertools.chain(frames, [None]):
        graph.vpush(frame)
        while True:
            try:
                yield graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                break
