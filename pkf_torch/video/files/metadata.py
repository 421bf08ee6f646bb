"""Carrying a source's tags and chapters into an output, and naming what cannot be carried."""

import warnings
from fractions import Fraction

from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import Span
from pkf_torch.video.files.target import Target
from pkf_torch.video.files.timecode import moved_timecode

_STREAM_TAGS = ("language", "title", "handler_name", "name", "filename", "mimetype")
# These would be untrue of the new file.
_STALE = ("encoder", "major_brand", "minor_version", "compatible_brands", "timecode")
_HOLD_TAGS = (".mp4", ".m4v", ".mov", ".mkv", ".webm")


def copy_stream_metadata(source: Stream, target: Stream) -> None:
    """Language, title and flags. Statistics and the encoder's name would be untrue of the new file."""
    tags = {key.lower(): value for key, value in source.metadata.items()}
    target.metadata.update({key: tags[key] for key in _STREAM_TAGS if key in tags})
    target.disposition = source.disposition


def copy_container_metadata(
    source: Demuxer, output: OutputContainer, video: Stream, rate: Fraction, span: Span
) -> None:
    """Tags, chapters, and the timecode of a `video` whose frames come at `rate`."""
    output.metadata.update(
        {key: value for key, value in source.container.metadata.items() if key.lower() not in _STALE}
    )
    if (timecode := _timecode_of(source.container)) is not None:
        video.metadata["timecode"] = moved_timecode(timecode, span.start, source.rate, rate)
    chapters = []
    for chapter in source.container.chapters():
        tick = chapter["time_base"] or Fraction(1, 1000)
        start, end = (ticks * tick - source.timeline.start for ticks in (chapter["start"], chapter["end"]))
        end = end if span.stop is None else min(end, span.stop)
        if end >= max(start, span.start):
            chapter["start"], chapter["end"] = (
                round(max(time - span.start, Fraction(0)) / tick) for time in (start, end)
            )
            chapters.append(chapter)
    output.set_chapters(chapters)


def has_own_tags(source: InputContainer) -> bool:
    """Phones write tags with names of their own, which MP4 keeps only when it is asked to."""
    return any("." in key for key in source.metadata)


def is_bookkeeping(stream: Stream) -> bool:
    """Whether it is the track in which MP4 holds its timecode or its chapters. The muxer makes those anew."""
    if stream.type != "data":
        return False
    is_telemetry = "GoPro" in stream.metadata.get("handler_name", "")
    has_titles = stream.name == "bin_data" and bool(stream.container.chapters()) and not is_telemetry
    return has_titles or "timecode" in stream.metadata


def name_losses(source: Demuxer, target: Target) -> None:
    container = source.container
    if target.suffix not in _HOLD_TAGS:
        held = {
            "the timecode": _timecode_of(container) is not None,
            "the chapters": bool(container.chapters()),
            "the camera's tags": has_own_tags(container),
        }
        if lost := [name for name, is_held in held.items() if is_held]:
            warnings.warn(f"{target.suffix} cannot hold {' or '.join(lost)}: write .mkv or .mov.", stacklevel=2)
    for track in container.streams if target.is_video_only else ():
        if track.index != source.stream.index and not is_bookkeeping(track):
            name_dropped(track, target.suffix)


def name_dropped(stream: Stream, destination: str) -> None:
    can_be_kept = stream.type == "attachment" or stream.codec_context is not None
    remedy = ": write .mkv to keep it" if can_be_kept and destination != ".mkv" else ""
    warnings.warn(f"{describe(stream)} does not fit {destination} and is dropped{remedy}.", stacklevel=3)


def describe(stream: Stream) -> str:
    codec = f" ({stream.codec_context.name})" if stream.codec_context else ""
    kind = "cover art in" if stream.disposition & Disposition.attached_pic else stream.type
    return f"the {kind} track {stream.index}{codec}"


def _timecode_of(container: InputContainer) -> str | None:
    tags = (tag for part in (*container.streams, container) for tag in part.metadata.items())
    return next((value for key, value in tags if key.lower() == "timecode"), None)
