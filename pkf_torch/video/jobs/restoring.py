"""Restoring a file, a frame at a time."""

import functools
import hashlib
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter
from pkf_torch.runtime.transfers import upload
from pkf_torch.video.cadence.repeats import with_repeats, without_repeats
from pkf_torch.video.files.decoded import Decoded
from pkf_torch.video.files.encoding import can_stay_interlaced
from pkf_torch.video.files.info import Frame, Span, VideoInfo
from pkf_torch.video.files.interlacing import FIELD_ORDERS, Deinterlace, FieldOrder, deinterlaced
from pkf_torch.video.files.opening import is_pipe, name_of
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.alpha import with_bled_edges
from pkf_torch.video.jobs.artifacts import ArtifactDetector
from pkf_torch.video.jobs.cropping import Borders, Box, Crop, box_for, cropped
from pkf_torch.video.jobs.gaps import Gaps
from pkf_torch.video.jobs.job import FileOptions, Job
from pkf_torch.video.jobs.judging import CadenceJudge, can_be_judged
from pkf_torch.video.jobs.masks import Mask, with_masks
from pkf_torch.video.jobs.retiming import Clock, retimed
from pkf_torch.video.jobs.scenes import check_scene
from pkf_torch.video.jobs.sizing import Sizing
from pkf_torch.video.jobs.stabilising import stabilising
from pkf_torch.video.jobs.summary import Summary
from pkf_torch.video.overlap import Overlap
from pkf_torch.video.pipeline import Pipeline, Reframe
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.stages.picture import Marks

# Inventing frames learns from about 150.
_GAP_WARM_UP = 192
# Looking for values that are not finite makes a GPU wait.
_CHECKED_EVERY = 48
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


class Restoration(Job):
    """One pass of a restorer over a source."""

    label = "restoring"
    # These two are known once the source has been opened: what is left of its frames, and its form once it is cropped.
    box: Box
    _source: VideoInfo | None = None
    _count_marks: Callable[[], Marks] | None = None
    _judge: CadenceJudge | None = None

    def __init__(self, files: FileOptions, options: RestoreOptions) -> None:
        super().__init__(files)
        self.options = options
        self.restorer = restorer = options.make()
        self.summary = Summary()
        self.warm_up = _GAP_WARM_UP if options.gaps else Job.warm_up
        self.needs_whole_frames = self._enlarges or options.sizing.resizes
        self.deinterlace = options.deinterlace or self._usual_deinterlace()
        if restorer.scene is not None and self.deinterlace == "off" and restorer.strength:
            raise InputError("a scene is of whole frames: leave out --deinterlace off.")
        adds_frames = options.gaps.timestamps or options.gaps.extend or options.rate or self.deinterlace == "field"
        if files.keep_names and options.cadence == "auto":
            raise InputError("a film's own frames would have no names to keep: leave out --keep-names.")
        if files.keep_names and adds_frames:
            raise InputError("new frames would have no names to keep: leave out --keep-names.")

    @property
    def _enlarges(self) -> bool:
        """Sharpening and enhancing count too, since the same stages do them."""
        return self.restorer.scale > 1 or self.restorer.blur > 0 or self.restorer.enhancer is not None

    @property
    def _sizing(self) -> Sizing:
        """An enhancer has a scale of its own."""
        return self.options.sizing if self.options.sizing.is_given else Sizing(self.restorer.scale)

    @property
    def _judges_cadence(self) -> bool:
        """Unless it was asked for, not where each frame is to stay itself, or the user has said what the frames are."""
        options, files = self.options, self.files
        is_exact = files.encoding.lossless and not self.restorer.strength
        is_usual = not (is_exact or files.keep_names or options.field_order != "auto")
        return options.field_order != "progressive" and (options.cadence == "auto" if options.cadence else is_usual)

    def _usual_deinterlace(self) -> Deinterlace:
        files, restorer = self.files, self.restorer
        suffix = Path(files.out).suffix.lower()
        moves = self.options.gaps or self.options.rate or self.options.stabilise
        leaves_alone = not (restorer.strength or self.needs_whole_frames or moves)
        if leaves_alone and can_stay_interlaced(suffix, files.encoding):
            return "off"
        return "frame" if files.keep_names or suffix in (".png", ".dpx") else "field"

    def open(self, start: Fraction, **options: Any) -> VideoReader:
        """The reader deinterlaces only what cannot be restored by fields first."""
        given = self.options
        reader = super().open(
            start, deinterlace=self.deinterlace, field_order=given.field_order, follow_numbers=given.gaps.timestamps
        )
        with ExitStack() as stack:
            stack.enter_context(reader)
            if self._source is None:
                self._suit(reader)
            stack.pop_all()
        if self._judge is not None:
            self._judge.apply(reader)
        if self._is_by_fields(reader):
            reader.deinterlace = "off"
        reader.device = self.restorer.device
        return reader

    def _suit(self, reader: VideoReader) -> None:
        """Settle what depends on the source's frames."""
        given = self.options
        if self._judges_cadence and can_be_judged(reader):
            order = given.field_order if given.field_order in ("tff", "bff") else None
            self._judge = CadenceJudge(reader, self.files.span, order, keeps_fields=self.deinterlace == "off")
        if given.deinterlace == "field" and not (reader.field_order or (self._judge and self._judge.has_fields)):
            raise InputError(
                f"{reader.path} is not marked as interlaced: pass --field-order, or leave out --deinterlace."
            )
        self.box = box_for(given.crop, reader)
        self._source = self._cropped(reader.info)
        sizing = self.options.sizing
        if sizing.is_given and (scale := sizing.model_scale(self._source)) != self.restorer.scale:
            self.restorer = self.options.make(scale=scale)

    def _cropped(self, info: VideoInfo) -> VideoInfo:
        info = info.resized(self.box.height, self.box.width)
        # Without an odd number of its top rows, a frame's other field is on top.
        swapped = {FIELD_ORDERS["tff"]: FIELD_ORDERS["bff"], FIELD_ORDERS["bff"]: FIELD_ORDERS["tff"]}
        return replace(info, field_order=swapped.get(info.field_order, 0)) if self.box.top % 2 else info

    def fingerprint(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        enhancer = self.restorer.enhancer
        for tensor in (*self.restorer.state_dict().values(), *(enhancer.weights() if enhancer else ())):
            digest.update(tensor.cpu().double().numpy().tobytes())
        return super().fingerprint() | {"set of weights": digest.hexdigest()}

    def frames(self, reader: VideoReader) -> Iterable[Frame]:
        options, span = self.options, self.files.span
        if self.restorer.scene is not None and not is_pipe(reader.path):
            with self.open(span.start) as again:
                check_scene(self.restorer, again, options.masks, span, self.box)
        detector = ArtifactDetector(
            dust=not options.has_dust and reader.field_order is None,
            flicker=not options.has_deflicker,
            shake=not options.stabilise,
            combing=options.field_order == "auto" and reader.field_order is None,
        )
        bleeds = (self.needs_whole_frames or options.stabilise) and self.target is not None and self.target.holds_alpha
        borders = Borders()
        drops_repeats = options.rate is not None and options.cadence != "keep"
        frames = with_repeats(reader, reader.info) if drops_repeats or options.gaps.repeats else reader
        frames = with_masks(options.gaps.mark(frames, reader.info), options.masks, reader, span)
        try:
            for frame in without_repeats(frames, reader.info) if drops_repeats else frames:
                if options.crop is None and frame.origin is not None and not frame.number % _BARS_EVERY:
                    borders.add(Decoded(frame.origin.coded).luma())
                frame = cropped(frame, self.box, reader.info)
                if self.restorer.strength and not frame.invented:
                    detector.update(frame.picture[:3])
                yield frame._replace(picture=with_bled_edges(frame.picture)) if bleeds else frame
        finally:
            detector.warn()
            borders.warn()

    def output_info(self, reader: VideoReader) -> VideoInfo:
        info = self._cropped(reader.info_if(self.deinterlace))
        self.restorer.check_fits((3, info.height, info.width))
        if info.field_order and self.needs_whole_frames:
            raise InputError("interlaced frames cannot be resized, sharpened or enhanced: leave out --deinterlace off.")
        if info.field_order and (self.options.rate or self.options.stabilise):
            raise InputError(
                "interlaced frames cannot be stabilised or change their rate: leave out --deinterlace off."
            )
        if self._is_by_fields(reader) and self.options.deinterlace is None and self.deinterlace != "off":
            warnings.warn(
                f"{name_of(reader.path)} is interlaced: it gives one picture for each {self.deinterlace}. "
                "--deinterlace has other choices.",
                stacklevel=2,
            )
        return self._sizing.applied_to(self._at_new_rate(info))

    def finished(self, frame: Frame, output: Tensor) -> Frame:
        assert self._source is not None
        return self._sizing.resampled(frame, output, self._source)

    def output_clock(self, reader: VideoReader) -> Clock:
        if self.options.rate is None:
            return super().output_clock(reader)
        return Clock(self._at_new_rate(reader.info), self.files.span.start)

    def _at_new_rate(self, info: VideoInfo) -> VideoInfo:
        rate = self.options.rate
        return info if rate is None else replace(info, rate=rate, time_base=1 / rate)

    def note(self, frame: Frame, output: Tensor) -> None:
        self.summary.add_frame(invented=frame.invented)
        if not (frame.invented or frame.interpolated):
            self.summary.add_change(frame.picture[:3], output)
        if self.summary.frames % _CHECKED_EVERY == 1:
            check_finite(self.summary.squared_change)

    def filter(self, reader: VideoReader, span: Span, sink: Callable[[Frame, Tensor], None]) -> None:
        super().filter(reader, span, sink)
        check_finite(self.summary.squared_change + self.summary.found)
        sought = {"specks": self.options.has_dust, "scratches": self.options.has_scratches}
        if self._count_marks is not None and any(sought.values()):
            with torch.inference_mode():
                marks = self._count_marks()._asdict()
            self.summary.marks = {kind: float(count) for kind, count in marks.items() if sought[kind]}
        self._count_marks = None

    def in_words(self) -> str:
        words = self.summary.in_words(self.restorer, fills=bool(self.options.masks or self.options.rate))
        return words if self._judge is None else words + self._judge.in_words()

    def pipeline(self, reader: VideoReader, is_wanted: Callable[[Frame], bool]) -> Pipeline:
        info = self._cropped(reader.info)
        is_by_fields = self._is_by_fields(reader)
        restorer = self._for_fields() if is_by_fields else self.restorer

        def feed(frame: Frame) -> Tensor:
            seen = frame.picture[: 1 if info.is_grey else 3]
            if frame.invented:
                return torch.full_like(seen, math.nan)
            return seen if frame.hidden is None else seen.masked_fill(upload(frame.hidden, seen.device), math.nan)

        def watch(frame: Frame, filter: Filter[Any], state: Any) -> None:
            if filter is restorer and is_wanted(frame) and not frame.invented:
                self.summary.add_findings(restorer.findings(state))
                self._count_marks = functools.partial(restorer.marks, state)

        filters = [restorer, *(self._after_fields(info) if is_by_fields and self.deinterlace != "off" else ())]
        if self.options.stabilise:
            # Before any new rate, whose frames are better made between steady ones.
            filters += stabilising(self._cropped(reader.info_if(self.deinterlace)), self.restorer.scale)
        if self.options.rate is not None:
            source, output = Clock(reader.info_if(self.deinterlace)), self.output_clock(reader)
            filters.append(functools.partial(retimed, source=source, output=output, realism=self.restorer.realism))
        overlap = Overlap(info.width * info.height * self.restorer.scale**2, self._threads())
        return Pipeline(filters, feed, watch, restorer.device, self.options.seed, overlap)

    def _is_by_fields(self, reader: VideoReader) -> bool:
        return reader.field_order is not None and self.restorer.scene is None

    def _for_fields(self) -> Restorer:
        """Realism is added once. With an enhancer or enlarging, that is later, when the frames are whole."""
        restorer = self.restorer
        is_later = restorer.enhancer is not None or restorer.scale > 1
        plain = {"enhancer": None, "realism": 0} if is_later else {}
        return self.options.make(interlaced=True, scale=1, blur=0, **plain)

    def _after_fields(self, info: VideoInfo) -> list[Filter[Any] | Reframe]:
        filters: list[Filter[Any] | Reframe] = [
            functools.partial(deinterlaced, each_field=self.deinterlace == "field", period=info.period)
        ]
        if self._enlarges:
            filters.append(self.restorer.enlarger())
        return filters

    def _threads(self) -> int:
        """Threads that share a core with decoding hold up the rest, so one is left out where it can be spared."""
        if self.restorer.device.type != "cpu":
            # Idle threads spin, on cores that the encoder could have.
            return 1
        threads = torch.get_num_threads()
        is_light = self.restorer.config.defaults.light and self.restorer.scale == 1
        return threads - (threads >= (2 if is_light else 4))


def check_finite(total: Tensor | float) -> None:
    """Of a sum over what the restorer gave."""
    if not torch.as_tensor(total).isfinite().all():
        raise InputError("the restorer's weights overflow, and give values that are not finite: use another model.")
