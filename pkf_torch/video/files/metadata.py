"""Carrying a source's tags and chapters into an output, and naming what cannot be carried."""

import warnings
from fractions import Fraction

from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import Span
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.target import Target

_STREAM_TAGS = ("language", "title", "handler_name", "name", "filename", "mimetype", "timecode")
# These would be untrue of the new file.
_STALE = ("encoder", "major_brand", "minor_version", "compatible_brands")
_HOLD_TAGS = (".mp4", ".m4v", ".mov", ".mkv", ".webm")


def copy_stream_metadata(source: Stream, target: Stream, span: Span) -> None:
    """Language, title and flags. Statistics and the encoder's name would be untrue of the new file."""
    tags = {key: value for key, value in source.metadata.items() if key.lower() in _STREAM_TAGS}
    target.metadata.update(_within(tags, span))
    target.disposition = source.disposition


def copy_container_metadata(source: Demuxer, target: OutputContainer, span: Span) -> None:
    target.metadata.update(_within(_own_tags(source.container), span))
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
    target.set_chapters(chapters)


def has_own_tags(source: InputContainer) -> bool:
    """Phones write tags with names of their own, which MP4 keeps only when it is asked to."""
    return any("." in key for key in source.metadata)


def name_losses(source: VideoReader, target: Target, span: Span) -> None:
    lost = ["the ICC profile"] * source.has_icc_profile
    if source.demuxer is not None:
        container = source.demuxer.container
        timed = any("timecode" in map(str.lower, part.metadata) for part in (container, *container.streams))
        lost += ["the timecode"] * (timed and (target.suffix not in _HOLD_TAGS or span.start > 0))
        if target.suffix not in _HOLD_TAGS:
            lost += ["the chapters"] * bool(container.chapters())
            lost += ["the camera's tags"] * has_own_tags(container)
        for track in container.streams if target.holds_pictures else ():
            if track.index != source.demuxer.stream.index:
                name_dropped(track, target.suffix)
    if lost:
        warnings.warn(f"these are not carried into {target.path}: {', '.join(lost)}.", stacklevel=2)


def name_dropped(stream: Stream, destination: str) -> None:
    warnings.warn(
        f"{describe(stream)} does not fit {destination} and is dropped: the source's own file type may keep it.",
        stacklevel=3,
    )


def describe(stream: Stream) -> str:
    codec = f" ({stream.codec_context.name})" if stream.codec_context else ""
    kind = "cover art in" if stream.disposition & Disposition.attached_pic else stream.type
    return f"the {kind} track {stream.index}{codec}"


def _own_tags(container: InputContainer) -> dict[str, str]:
    return {key: value for key, value in container.metadata.items() if key.lower() not in _STALE}


def _within(tags: dict[str, str], span: Span) -> dict[str, str]:
    return {key: value for key, value in tags.items() if key.lower() != "timecode" or not span.start}
