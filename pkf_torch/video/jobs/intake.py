"""What is done to a source's frames before the restorer sees them: cadence, gaps, masks and the crop."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Literal, NamedTuple

from pkf_torch.errors import InputError
from pkf_torch.video.cadence.repeats import with_repeats, without_repeats
from pkf_torch.video.files.decoded import Decoded
from pkf_torch.video.files.info import Frame, VideoInfo
from pkf_torch.video.files.interlacing import FIELD_ORDERS, Deinterlace, FieldOrder
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.cropping import Borders, Crop, box_for, cropped
from pkf_torch.video.jobs.gaps import Gaps
from pkf_torch.video.jobs.job import FileOptions
from pkf_torch.video.jobs.judging import CadenceJudge, can_be_judged
from pkf_torch.video.jobs.masks import Mask, with_masks
from pkf_torch.video.jobs.sizing import Sizing
from pkf_torch.video.restorer import Restorer

_BARS_EVERY = 8


class RestoreOptions(NamedTuple):
    """What is to be done. `make` gives the restorer, with any of the constructor's options in place of the user's."""

    make: Callable[..., Restorer]
    gaps: Gaps
    masks: Sequence[Mask]
    seed: int
    field_order: FieldOrder
    deinterlace: Deinterlace | None
    has_dust: bool
    has_deflicker: bool
    rate: Fraction | None = None
    stabilise: bool = False
    has_scratches: bool = False
    sizing: Sizing = Sizing()
    crop: Crop | None = None
    cadence: Literal["auto", "keep"] | None = None


class Intake:
    """Settles what depends on a source's frames from its first reader, so that all the readers of a job agree.

    `box` is what is left of its frames. `keeps_fields` says that video is to stay interlaced.
    """

    def __init__(self, reader: VideoReader, options: RestoreOptions, files: FileOptions, *, keeps_fields: bool) -> None:
        self._options = options
        self._span = files.span
        self._judge = None
        if _judges_cadence(options, files) and can_be_judged(reader):
            order = options.field_order if options.field_order in ("tff", "bff") else None
            self._judge = CadenceJudge(reader, files.span, order, keeps_fields=keeps_fields)
        if options.deinterlace == "field" and not (reader.field_order or (self._judge and self._judge.has_fields)):
            raise InputError(
                f"{reader.path} is not marked as interlaced: pass --field-order, or leave out --deinterlace."
            )
        self.box = box_for(options.crop, reader)
        self.info = self.cropped(reader.info)

    def prepare(self, reader: VideoReader) -> None:
        if self._judge is not None:
            self._judge.apply(reader)

    def cropped(self, info: VideoInfo) -> VideoInfo:
        info = info.resized(self.box.height, self.box.width)
        # Without an odd number of its top rows, a frame's other field is on top.
        swapped = {FIELD_ORDERS["tff"]: FIELD_ORDERS["bff"], FIELD_ORDERS["bff"]: FIELD_ORDERS["tff"]}
        return replace(info, field_order=swapped.get(info.field_order, 0)) if self.box.top % 2 else info

    def frames(self, reader: VideoReader) -> Iterator[Frame]:
        options, info = self._options, reader.info
        self.borders = Borders()
        drops_repeats = options.rate is not None and options.cadence != "keep"
        frames = with_repeats(reader, info) if drops_repeats or options.gaps.repeats else reader
        frames = with_masks(options.gaps.mark(frames, info), options.masks, reader, self._span)
        for frame in without_repeats(frames, info) if drops_repeats else frames:
            if options.crop is None and frame.origin is not None and not frame.number % _BARS_EVERY:
                self.borders.add(Decoded(frame.origin.coded).luma())
            yield cropped(frame, self.box, info)

    def in_words(self) -> str:
        return "" if self._judge is None else self._judge.in_words()


def _judges_cadence(options: RestoreOptions, files: FileOptions) -> bool:
    """Unless it was asked for, not where each frame is to stay itself, or the user has said what the frames are."""
    is_exact = files.encoding.lossless and not options.make().strength
    is_usual = not (is_exact or files.keep_names or options.field_order != "auto")
    return options.field_order != "progressive" and (options.cadence == "auto" if options.cadence else is_usual)
