"""Where a video is to go, and in what form. All that can be refused is refused here, before any work."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pkf_torch.errors import InputError
from pkf_torch.storage.staging import PathLike, check_destination, contents_of
from pkf_torch.video.files.encoding import CONTAINERS, PICTURE_CODECS, EncoderSettings, Encoding, choose_encoder
from pkf_torch.video.files.info import VideoInfo
from pkf_torch.video.files.opening import PIPE, is_pipe

_KEEPS_ROTATION = (".mp4", ".m4v", ".mov", ".mkv", ".webm")
_HDR_TRANSFERS = {16: "PQ", 18: "HLG"}


class Target(NamedTuple):
    """`info` describes the frames that are given, and `stored` the same as they are written."""

    path: Path
    suffix: str
    is_folder: bool
    info: VideoInfo
    stored: VideoInfo
    encoder: EncoderSettings
    overwrite: bool
    names: Sequence[str] = ()  # of a folder's frames, by the source's index, if they are not to be numbered

    @property
    def holds_pictures(self) -> bool:
        return self.suffix in PICTURE_CODECS


def check_output(
    path: PathLike, *, overwrite: bool, inputs: Sequence[PathLike] = (), names: Sequence[str] = ()
) -> bool:
    """Refuse an output that cannot or must not be written. Returns whether it is a folder of frames."""
    target = Path(path)
    if target == PIPE and sys.stdout.isatty():
        raise InputError("the output is -, but it is not piped anywhere: pipe it on, or name a file.")
    is_folder = not is_pipe(target) and (
        target.is_dir() or not target.suffix or os.fspath(path).endswith(("/", os.sep))
    )
    known = (*CONTAINERS, *PICTURE_CODECS)
    if not is_folder and not is_pipe(target) and target.suffix.lower() not in known:
        raise InputError(f"{target} has an unknown type: end it in {', '.join(known)}, or name a folder.")
    if is_pipe(target):
        return False
    files = [source for source in inputs if Path(source) != PIPE]
    check_destination(target, overwrite=True, inputs=[*files, *(Path(source).parent for source in files)])
    contents = contents_of(target) if target.is_dir() else None
    check_destination(target, overwrite=overwrite)
    stems = {Path(name).stem for name in names}
    if is_folder and target.exists() and (contents is None or not all(_is_frame(entry, stems) for entry in contents)):
        raise InputError(f"{target} is not a folder of numbered frames alone, so it is not replaced: choose another.")
    return is_folder


def _is_frame(path: Path, stems: set[str]) -> bool:
    return path.is_file() and path.suffix.lower() in PICTURE_CODECS and (path.stem.isdigit() or path.stem in stems)


def plan_output(
    path: PathLike,
    info: VideoInfo,
    encoding: Encoding,
    *,
    overwrite: bool,
    inputs: Sequence[PathLike] = (),
    names: Sequence[str] = (),
) -> Target:
    """`names` are those of the source's frames, if they are to be kept."""
    is_folder = check_output(path, overwrite=overwrite, inputs=inputs, names=names)
    suffix = _picture_suffix(encoding, names) if is_folder else Path(path).suffix.lower()
    suffix = ".y4m" if is_pipe(Path(path)) and suffix not in CONTAINERS else suffix
    if names and not is_folder:
        raise InputError(f"--keep-names applies to a folder of frames, and {path} is not one: leave it out.")
    # A name keeps its own ending if that is of the type being written.
    kept = [
        name
        if PICTURE_CODECS.get(Path(name).suffix.lower()) == PICTURE_CODECS.get(suffix)
        else Path(name).stem + suffix
        for name in names
    ]
    if len({name.lower() for name in kept}) < len(kept):
        raise InputError("two of the frames differ only in their ending, so their names cannot both be kept.")
    # Every GIF claims an alpha plane; that alone should not force a lossless codec.
    stored = replace(info, alpha=False) if info.codec == "gif" and suffix not in (".gif", ".png", ".webm") else info
    if info.display_matrix is not None and suffix not in _KEEPS_ROTATION:
        stored = stored.turned_upright()
    target = Target(
        Path(path), suffix, is_folder, info, stored, choose_encoder(suffix, stored, encoding), overwrite, kept
    )
    _name_losses(target)
    return target


def _picture_suffix(encoding: Encoding, names: Sequence[str]) -> str:
    wanted = encoding.codec or (PICTURE_CODECS.get(Path(names[0]).suffix.lower()) if names else None)
    return next((suffix for suffix, codec in PICTURE_CODECS.items() if codec == wanted), ".png")


def _name_losses(target: Target) -> None:
    info, suffix, name = target.info, target.suffix, target.encoder.name
    if info.pixel_aspect != 1 and suffix in (".mkv", ".webm") and not name.startswith("libx26"):
        fate = "is kept only in the frames, where some players miss it," if name == "ffv1" else "is lost"
        warnings.warn(
            f"the pixel aspect ratio {info.pixel_aspect} {fate} with {name} in {suffix}: write .mp4 or .mov.",
            stacklevel=3,
        )
    if info.colour.transfer in _HDR_TRANSFERS:
        tagged = suffix not in (".gif", ".y4m", ".tif", ".tiff", ".dpx")
        kept = "its tags are kept, but not mastering or Dolby Vision data" if tagged else f"{suffix} has no HDR tags"
        warnings.warn(f"the source is HDR ({_HDR_TRANSFERS[info.colour.transfer]}): {kept}.", stacklevel=3)
