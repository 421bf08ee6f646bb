"""Seeing, before any work, that a clip shows the scene that it is to be restored with."""

from collections.abc import Sequence
from pathlib import Path

from pkf_torch.errors import InputError
from pkf_torch.video.files.info import Span
from pkf_torch.video.files.opening import is_pipe
from pkf_torch.video.files.reader import VideoReader
from pkf_torch.video.jobs.cropping import Box
from pkf_torch.video.jobs.masks import Mask, with_masks
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.stages.match import LEAST_MATCH, MatchScene
from pkf_torch.video.stages.picture import Picture
from pkf_torch.video.stages.tuning import Tuning


def check_scene(restorer: Restorer, reader: VideoReader, masks: Sequence[Mask], span: Span, box: Box) -> None:
    """Reads on until a frame shows the restorer's scene. One is enough, since the view may be blocked for a while."""
    assert restorer.scene is not None
    stage = MatchScene(restorer.scene, restorer.scale, restorer.blur, Tuning(missing="planned"))
    view = None
    # A pipe can be read only once.
    masks = [mask for mask in masks if isinstance(mask, tuple) or not is_pipe(Path(mask))]
    for frame in with_masks(reader, masks, reader, span):
        if span.stop is not None and frame.pts * reader.info.time_base > span.stop:
            break
        pixels = box.of(frame.picture)[None, :3].to(restorer.scene.mean)
        absent = None if frame.hidden is None else box.of(frame.hidden)[None, None].to(pixels.device)
        _, view = stage.advance(Picture(pixels, absent), view)
        if view.match >= LEAST_MATCH:
            return
    if view is not None:
        raise InputError("the frames do not match the scene: fit one to this camera's view, or leave it out.")
