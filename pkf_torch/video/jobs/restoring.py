"""Restoring a file, a frame at a time."""

import functools
import hashlib
import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import Filter
from pkf_torch.runtime.transfers import upload
from pkf_torch.video.files.encoding import can_stay_interlaced
from pkf_torch.video.files.info import Frame, Span, VideoInfo
from pkf_torch.video.files.interlacing import Deinterlace, deinterlaced
from pkf_torch.video.files.opening import is_pipe, name_of
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.alpha import with_bled_edges
from pkf_torch.video.jobs.artifacts import ArtifactDetector
from pkf_torch.video.jobs.cropping import Margin
from pkf_torch.video.jobs.intake import Intake, RestoreOptions
from pkf_torch.video.jobs.job import FileOptions, Job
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


class Restoration(Job):
    """One pass of a restorer over a source."""

    label = "restoring"
    # It is made when the source is first opened.
    intake: Intake
    _detector: ArtifactDetector
    _count_marks: Callable[[], Marks] | None = None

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
            if not hasattr(self, "intake"):
                self._suit(reader)
            stack.pop_all()
        self.intake.prepare(reader)
        if self._is_by_fields(reader):
            reader.deinterlace = "off"
        reader.device = self.restorer.device
        return reader

    def _suit(self, reader: VideoReader) -> None:
        self.intake = Intake(reader, self.options, self.files, keeps_fields=self.deinterlace == "off")
        sizing = self.options.sizing
        if sizing.is_given and (scale := sizing.model_scale(self.intake.info)) != self.restorer.scale:
            self.restorer = self.options.make(scale=scale)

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
                check_scene(self.restorer, again, options.masks, span, self.intake.box)
        self._detector = ArtifactDetector(
            dust=not options.has_dust and reader.field_order is None,
            flicker=not options.has_deflicker,
            # Lost frames make an even pan jolt.
            shake=not (options.stabilise or options.gaps),
            combing=options.field_order == "auto" and reader.field_order is None,
        )
        bleeds = (self.needs_whole_frames or options.stabilise) and self.target is not None and self.target.holds_alpha
        for frame in self.intake.frames(reader):
            if self.restorer.strength and not frame.invented:
                self._detector.update(frame.picture[:3])
            yield frame._replace(picture=with_bled_edges(frame.picture)) if bleeds else frame

    def output_info(self, reader: VideoReader) -> VideoInfo:
        info = self.intake.cropped(reader.info_if(self.deinterlace))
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
        return self._sizing.resampled(frame, output, self.intake.info)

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
        self._detector.warn()
        self.intake.borders.warn()
        sought = {"specks": self.options.has_dust, "scratches": self.options.has_scratches}
        if self._count_marks is not None and any(sought.values()):
            with torch.inference_mode():
                marks = self._count_marks()._asdict()
            self.summary.marks = {kind: float(count) for kind, count in marks.items() if sought[kind]}
        self._count_marks = None

    def in_words(self) -> str:
        words = self.summary.in_words(self.restorer, fills=bool(self.options.masks or self.options.rate))
        return words + self.intake.in_words()

    def pipeline(self, reader: VideoReader, is_wanted: Callable[[Frame], bool]) -> Pipeline:
        info = self.intake.cropped(reader.info)
        is_by_fields = self._is_by_fields(reader)
        restorer = self._for_fields() if is_by_fields else self.restorer
        # The networks know a codec's marks by their grid. A scene has the size of the crop.
        margin = Margin.before(self.intake.box, by_fields=is_by_fields) if restorer.scene is None else Margin(0, 0)

        def feed(frame: Frame) -> Tensor:
            seen = frame.picture[: 1 if info.is_grey else 3]
            if frame.invented:
                seen = torch.full_like(seen, math.nan)
            elif frame.hidden is not None:
                seen = seen.masked_fill(upload(frame.hidden, seen.device), math.nan)
            return margin.added(seen)

        def watch(frame: Frame, filter: Filter[Any], state: Any) -> None:
            if filter is restorer and is_wanted(frame) and not frame.invented:
                self.summary.add_findings(restorer.findings(state))
                self._count_marks = functools.partial(restorer.marks, state)

        filters: list[Filter[Any] | Reframe] = [restorer]
        if any(margin):
            filters.append(functools.partial(margin.removed, scale=restorer.scale))
        if is_by_fields and self.deinterlace != "off":
            filters += self._after_fields(info)
        if self.options.stabilise:
            # Before any new rate, whose frames are better made between steady ones.
            filters += stabilising(self.intake.cropped(reader.info_if(self.deinterlace)), self.restorer.scale)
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
