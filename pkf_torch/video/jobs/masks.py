"""Reading what `--mask` hides in each frame."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.storage import PathLike
from pkf_torch.video.files.info import Frame, Span, VideoInfo
from pkf_torch.video.files.opening import is_pipe
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.pairing import Pairing

# A box is (x, y, width, height).
Mask = PathLike | tuple[int, ...]
# A picture with no value above this holds labels, such as 0 and 1. A colour is further than this from grey.
_FAINT = 1 / 8


def with_masks(
    frames: Iterable[Frame], masks: Sequence[Mask], clip: VideoReader, span: Span, info: VideoInfo | None = None
) -> Iterator[Frame]:
    """The frames of a `clip`, each with the union of its masks as `hidden`.

    A mask lies on the upright frame, whose size is that of `info` or else the clip's. It is a box, one picture for all
    the frames, or a video or a folder that lasts through the `span`.
    """
    info = info or clip.info
    fixed = info.upright(torch.zeros(info.height, info.width, dtype=torch.bool))
    with ExitStack() as stack:
        moving = []
        for mask in masks:
            if isinstance(mask, tuple):
                fixed = fixed | _box(mask, fixed)
                continue
            reader = stack.enter_context(VideoReader(mask))
            marked = _marked_frames(reader)
            head = list(itertools.islice(marked, 2))
            if head[0].picture.shape != fixed.shape:
                raise InputError(f"the mask is {_size(head[0].picture)}, but the frames are {_size(fixed)}: resize it.")
            if len(head) == 1:
                _check_cover(reader, head)
                fixed = fixed | head[0].picture
                continue
            if not is_pipe(reader.path):
                with VideoReader(mask) as again:
                    _check_cover(reader, _marked_frames(again))
            moving.append(Pairing(clip, reader, itertools.chain(head, marked), "mask", span))
        if fixed.all():
            raise InputError(
                f"the mask covers the whole of the {_size(fixed)} frames: nothing is left to fill it from."
            )
        for frame in frames:
            hidden = fixed
            for each, number in itertools.product(moving, frame.sources):
                hidden = hidden | each.at(frame._replace(number=number)).picture
            yield frame._replace(hidden=info.as_stored(hidden)) if masks else frame


def _box(box: tuple[int, ...], like: Tensor) -> Tensor:
    left, top, width, height = box
    picture = torch.zeros_like(like)
    picture[top : top + height, left : left + width] = True
    if not picture.any():
        raise InputError(f"the mask {box} covers nothing of the {_size(like)} frames: a box must lie inside them.")
    return picture


def _marked_frames(reader: VideoReader) -> Iterator[Frame]:
    """Each with a picture, (height, width) and upright, that is true where it marks something."""
    info = reader.info
    # In YUV, faint values and colours may be a codec's noise.
    is_exact = info.is_rgb or info.is_grey
    return (frame._replace(picture=info.upright(_marked(frame.picture, is_exact))) for frame in reader)


def _marked(picture: Tensor, is_exact: bool) -> Tensor:
    """What is bright, coloured or labelled when laid over black. Black paint on a clear layer counts too."""
    colours, alpha = picture[:3], picture[3:]
    colours = colours * alpha if len(alpha) else colours
    brightest = colours.amax(0)
    if len(alpha) and alpha.min() < 0.5 and brightest.max() <= 0.5:
        return alpha[0] > alpha.max() / 2
    if is_exact and brightest.max() < _FAINT and brightest.min() == 0:
        return brightest > 0
    return (brightest > 0.5) | (brightest - colours.amin(0) > (1 if is_exact else 2) * _FAINT)


def _check_cover(reader: VideoReader, frames: Iterable[Frame]) -> None:
    """A mask that marks all or nothing in every frame was not made as it is read."""
    covers_all = False
    for frame in frames:
        if frame.picture.any() and not frame.picture.all():
            return
        covers_all |= bool(frame.picture.all())
    raise InputError(
        f"the mask {reader.path} covers {'the whole' if covers_all else 'nothing'} of the {_size(frame.picture)} "
        "frames: make it white where they are to be filled, and black elsewhere."
    )


def _size(picture: Tensor) -> str:
    return f"{picture.shape[1]}×{picture.shape[0]}"
