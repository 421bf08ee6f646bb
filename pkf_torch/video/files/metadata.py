"""Carrying a source's tags and chapters into an output, and naming what cannot be carried."""

import re
import warnings
from fractions import Fraction

from av.container import InputContainer
from av.stream import Disposition, Stream

from pkf_torch.video.files.demuxing import Demuxer
from pkf_torch.video.files.info import Span
from pkf_torch.video.files.opening import frames_in, tags_of
from pkf_torch.video.files.target import Target
from pkf_torch.video.files.timeline import is_timed

_STREAM_TAGS = ("language", "title", "handler_name", "name", "filename", "mimetype")
# These would be untrue of the new file.
_STALE = ("encoder", "major_brand", "minor_version", "compatible_brands", "timecode")
_HOLD_TAGS = (".mp4", ".m4v", ".mov", ".mkv", ".webm")


def copy_stream_metadata(source: Stream, copy: Stream, target: Target) -> None:
    """Language, title and flags. Statistics and the encoder's name would be untrue of the new file."""
    is_stripped = target.strips_metadata and source.type != "attachment"
    kept = ("language",) if is_stripped else _STREAM_TAGS
    copy.metadata.update({key: value for key, value in tags_of(source).items() if key in kept})
    copy.disposition = source.disposition


def copy_container_metadata(source: Demuxer, video: Stream, target: Target, span: Span) -> None:
    """Tags, chapters, and the timecode of the output's `video`."""
    output = video.container
    if not target.strips_metadata:
        tags = source.container.metadata
        output.metadata.update({key: value for key, value in tags.items() if key.lower() not in _STALE})
        if (timecode := _timecode_of(source.container)) is not None:
            video.metadata["timecode"] = moved_timecode(timecode, span.start, source.rate, target.info.rate)
    chapters = []
    for chapter in source.container.chapters():
        tick = chapter["time_base"] or Fraction(1, 1000)
        start, end = (ticks * tick - source.timeline.start for ticks in (chapter["start"], chapter["end"]))
        end = end if span.stop is None else min(end, span.stop)
        if end >= max(start, span.start):
            chapter["start"], chapter["end"] = (max(round((time - span.start) / tick), 0) for time in (start, end))
            chapters.append(chapter)
    output.set_chapters(chapters)


def has_own_tags(source: InputContainer) -> bool:
    """Phones write tags with names of their own, which MP4 keeps only when it is asked to."""
    return any("." in key for key in source.metadata)


def is_left_out(stream: Stream, target: Target) -> bool:
    """Whether it is to be stripped, is a thumbnail, or holds a timecode or chapters that MP4 makes anew."""
    if target.strips_metadata:
        tags = tags_of(stream)
        is_font = re.search("font|opentype", tags.get("mimetype", "")) is not None
        # A drone writes its place as subtitles.
        is_telemetry = stream.type == "subtitle" and "DJI" in tags.get("handler_name", "")
        return is_telemetry or not (stream.type in ("audio", "subtitle") or is_font)
    if stream.type != "data":
        return stream.type == "video" and is_timed(stream) and frames_in(stream) == 1
    is_telemetry = "GoPro" in stream.metadata.get("handler_name", "")
    has_titles = stream.name == "bin_data" and bool(stream.container.chapters()) and not is_telemetry
    return has_titles or "timecode" in stream.metadata


def name_losses(source: Demuxer, target: Target) -> None:
    container = source.container
    if target.suffix not in _HOLD_TAGS and not target.strips_metadata:
        held = {
            "the timecode": _timecode_of(container) is not None,
            "the chapters": bool(container.chapters()),
            "the camera's tags": has_own_tags(container),
        }
        if lost := [name for name, is_held in held.items() if is_held]:
            warnings.warn(f"{target.suffix} cannot hold {' or '.join(lost)}: write .mkv or .mov.", stacklevel=2)
    for track in container.streams if target.is_video_only else ():
        if track.index != source.stream.index and not is_left_out(track, target):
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
    return next(filter(None, (tags_of(part).get("timecode") for part in (*container.streams, container))), None)


def moved_timecode(timecode: str, seconds: Fraction, rate: Fraction, new_rate: Fraction) -> str:
    """The SMPTE timecode so many seconds on, for a video whose frames come at `new_rate` in place of `rate`."""
    match = re.fullmatch(r"(\d+):(\d+):(\d+)([:;.,])(\d+)", timecode)
    if match is None or min(rate, new_rate) < 1:
        return timecode
    hours, minutes, whole_seconds, frames = (int(match[group]) for group in (1, 2, 3, 5))
    minutes += 60 * hours
    per_second = round(new_rate)
    # A drop-frame count skips some numbers at the start of nine minutes in ten. Only 29.97 and its multiples have one.
    drops = match[4] != ":" and not per_second % 30 and (new_rate.denominator > 1 or new_rate == rate)
    skipped = per_second // 15 * drops
    count = (60 * minutes + whole_seconds) * per_second + frames * per_second // round(rate)
    count += round(seconds * new_rate) - skipped * (minutes - minutes // 10)
    tens, rest = divmod(count, 600 * per_second - 9 * skipped)
    count += skipped * (9 * tens + max(rest - skipped, 0) // (60 * per_second - skipped))
    whole_seconds, frames = divmod(count, per_second)
    clock = f"{whole_seconds // 3600 % 24:02}:{whole_seconds // 60 % 60:02}:{whole_seconds % 60:02}"
    return f"{clock}{match[4] if drops else ':'}{frames:02}"
