"""Steadying a file that a per-frame model made."""

from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction

import torch

from pkf_torch.storage import PathLike
from pkf_torch.video.consistency import TemporalConsistency
from pkf_torch.video.files.encoding import Encoding
from pkf_torch.video.files.info import Frame
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.files.writer import check_output, open_writer
from pkf_torch.video.pipeline import Pipeline, Timing


def steady_file(
    source: PathLike,
    guide: PathLike | None,
    target: PathLike,
    layer: TemporalConsistency,
    encoding: Encoding,
    *,
    folder_rate: Fraction | None,
    device: torch.device,
    overwrite: bool,
) -> Timing:
    """Write the steadied video, with all else that the source has."""
    with ExitStack() as stack:
        reader = stack.enter_context(VideoReader(source, folder_rate=folder_rate))
        frames = iter(reader) if guide is None else _guided(reader, stack.enter_context(VideoReader(guide)))
        check_output(target, overwrite=overwrite, inputs=(source,) if guide is None else (source, guide))
        write = stack.enter_context(open_writer(target, reader.info, encoding, source=reader, overwrite=overwrite))
        pipeline = Pipeline([layer], device=device)
        return pipeline.run(
            frames, lambda frame, colours: write(frame.with_colours(colours)), "steadying", count=reader.count
        )


def _guided(reader: VideoReader, guide: VideoReader) -> Iterator[Frame]:
    """Frames are paired by their order. Many tools turn a phone's video upright, so the guide is laid as they are."""
    (height, width), (guide_height, guide_width) = reader.info.shown_size, guide.info.shown_size
    if (height > width) != (guide_height > guide_width) and abs(
        height * guide_width / (width * guide_height) - 1
    ) > 0.3:
        sizes = f"{reader.path} is {width}×{height}, but {guide.path} is {guide_width}×{guide_height}"
        raise ValueError(f"{sizes}: the guide must show the same view, the same way up.")
    guides = iter(guide)
    for index, frame in enumerate(reader):
        other = next(guides, None)
        if other is None:
            raise ValueError(
                f"{guide.path} ends after {index} frames, and {reader.path} goes on: "
                "pass a guide with a frame for each, or leave out --guide."
            )
        yield frame._replace(guide=reader.info.as_stored(guide.info.upright(other.picture[:3])))
