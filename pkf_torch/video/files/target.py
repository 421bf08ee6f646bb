"""Where a video is to go, and in what form. All that can be refused is refused here, before any work."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import av

from pkf_torch.errors import InputError
from pkf_torch.storage.staging import PathLike, check_destination, contents_of
from pkf_torch.video.files.bitstream import FRAME_PACKINGS, HDR_PARAMETERS
from pkf_torch.video.files.colour import HDR_TRANSFERS
from pkf_torch.video.files.encoding import CONTAINERS, PICTURE_CODECS, EncoderSettings, Encoding, choose_encoder
from pkf_torch.video.files.formats import has_alpha, is_grey
from pkf_torch.video.files.info import VideoInfo
from pkf_torch.video.files.opening import PIPE, is_pipe

_KEEPS_ROTATION = (".mp4", ".m4v", ".mov", ".mkv", ".webm")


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
    strips_metadata: bool = False

    @property
    def holds_pictures(self) -> bool:
        return self.suffix in PICTURE_CODECS

    @property
    def is_video_only(self) -> bool:
        return self.holds_pictures or self.suffix in (".gif", ".y4m")

    @property
    def is_sources_type(self) -> bool:
        return CONTAINERS.get(self.suffix) == CONTAINERS.get(self.info.suffix)

    @property
    def is_matroska_file(self) -> bool:
        """Whether it has a Matroska header that can be gone back to."""
        return self.holds_stereo_tag and not is_pipe(self.path)

    @property
    def holds_stereo_tag(self) -> bool:
        return self.suffix in (".mkv", ".webm")

    @property
    def holds_alpha(self) -> bool:
        return has_alpha(av.VideoFormat(self.encoder.pixels))

    @property
    def can_change_aspect(self) -> bool:
        """MP4 and QuickTime state one shape for the whole track."""
        return self.encoder.codec in ("h264", "hevc") and self.suffix in (".mkv", ".ts", ".avi")

    @property
    def icc_profile(self) -> bytes | None:
        """The source's, if it can be written and suits the samples."""
        profile = self.info.side_data.icc_profile or b""
        space = b"GRAY" if is_grey(av.VideoFormat(self.encoder.pixels)) else b"RGB "
        return profile if PICTURE_CODECS.get(self.suffix) in ("png", "tiff") and profile[16:20] == space else None


def check_output(
    path: PathLike, *, overwrite: bool, inputs: Sequence[PathLike] = (), names: Sequence[str] = ()
) -> bool:
    """Refuse an output that cannot or must not be written. Returns whether it is a folder of frames."""
    target = Path(path)
    if target == PIPE and sys.stdout.isatty():
        raise InputError("the output is -, but it is not piped anywhere: pipe it on, or name a file.")
    if is_pipe(target):
        return False
    is_folder = target.is_dir() or not target.suffix or os.fspath(path).endswith(("/", os.sep))
    known = (*CONTAINERS, *PICTURE_CODECS)
    if not is_folder and target.suffix.lower() not in known:
        raise InputError(f"{target} has an unknown type: end it in {', '.join(known)}, or name a folder.")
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
    endings = [ending for ending, codec in PICTURE_CODECS.items() if codec == PICTURE_CODECS.get(suffix)]
    kept = [name if Path(name).suffix.lower() in endings else Path(name).stem + suffix for name in names]
    if len({name.lower() for name in kept}) < len(kept):
        raise InputError("two of the frames differ only in their ending, so their names cannot both be kept.")
    # An alpha plane that is not used should not force a lossless codec.
    stored = replace(info, alpha=False) if info.is_opaque and suffix not in (".gif", ".webm", *PICTURE_CODECS) else info
    if info.side_data.display_matrix is not None and suffix not in _KEEPS_ROTATION:
        stored = stored.turned_upright()
    encoder = choose_encoder(suffix, stored, encoding)
    target = Target(Path(path), suffix, is_folder, info, stored, encoder, overwrite, kept, encoding.strip_metadata)
    _name_losses(target)
    return target


def _picture_suffix(encoding: Encoding, names: Sequence[str]) -> str:
    wanted = encoding.codec or (PICTURE_CODECS.get(Path(names[0]).suffix.lower()) if names else None)
    return next((suffix for suffix, codec in PICTURE_CODECS.items() if codec == wanted), ".png")


def _name_losses(target: Target) -> None:
    info, side_data, suffix, codec = target.info, target.info.side_data, target.suffix, target.encoder.codec
    has_mastering = side_data.mastering is not None or side_data.light_level is not None
    holds_aspect = not target.holds_stereo_tag or target.is_matroska_file or target.can_change_aspect
    holds_stereo = target.holds_stereo_tag or (codec == "h264" and side_data.stereo_mode in FRAME_PACKINGS)
    holds_hdr_tags = codec == "png" or not (target.is_video_only or (codec, suffix) == ("ffv1", ".avi"))
    lost = []
    if side_data.icc_profile is not None and target.icc_profile is None:
        lost.append("the ICC profile")
    if info.pixel_aspect != 1 and (not holds_aspect or suffix == ".gif"):
        lost.append(f"the pixel aspect ratio {info.pixel_aspect}")
    if info.colour.transfer in HDR_TRANSFERS and not holds_hdr_tags:
        lost.append(f"the tags that mark it as HDR ({HDR_TRANSFERS[info.colour.transfer]})")
    if has_mastering and codec not in HDR_PARAMETERS and not target.is_matroska_file:
        lost.append("the HDR mastering data")
    if side_data.stereo_mode is not None and not holds_stereo:
        lost.append("the tag that marks it as 3D")
    if info.field_order and target.holds_pictures:
        lost.append("the flag that marks it as interlaced")
    if lost := [*lost, *side_data.unwritable]:
        warnings.warn(f"these cannot be carried into {target.path}: {', '.join(lost)}.", stacklevel=3)
