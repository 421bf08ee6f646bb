"""Working through a folder of clips, alone or shared among torchrun's workers."""

from collections.abc import Callable
from pathlib import Path

from pkf_torch.cli.messages import is_mistake, one_line, say
from pkf_torch.errors import InputError
from pkf_torch.runtime.workers import join_workers, mean_over_workers, rank, worker_count
from pkf_torch.storage import remove_drafts
from pkf_torch.video.files.encoding import CONTAINERS
from pkf_torch.video.files.info import PICTURE_SUFFIXES
from pkf_torch.video.files.pages import header_of

# Types that are read but not written. Their results are MP4 files.
_READ_ONLY = (
    *(".264", ".265", ".h264", ".h265", ".hevc", ".m1v", ".m2v", ".dv", ".y4m"),
    *(".m2t", ".m2ts", ".mod", ".mpe", ".mpeg", ".mpg", ".mts", ".tod", ".vob", ".vro"),
    *(".3g2", ".3gp", ".asf", ".divx", ".f4v", ".flv", ".mxf", ".nut", ".ogv", ".qt", ".rm", ".rmvb", ".wmv"),
)
_MOST_NAMED = 8


def is_shared() -> bool:
    """Whether torchrun has started other workers beside this one."""
    join_workers()
    return worker_count() > 1


def clips_in(folder: Path) -> list[Path]:
    """The videos in a folder. There are none if it is a file, or is a run of one clip's frames."""
    if str(folder) == "-" or not folder.is_dir():
        return []
    entries = sorted(path for path in folder.iterdir() if path.name[0] != ".")
    clips = [path for path in entries if path.is_file() and path.suffix.lower() in (*CONTAINERS, *_READ_ONLY)]
    pictures = [path for path in entries if path.is_file() and path.suffix.lower() in PICTURE_SUFFIXES]
    are_frames = len(pictures) > 2 * len(clips) and not (clips and len({header_of(path).size for path in pictures}) > 1)
    if are_frames:
        _name_left(folder, "one clip's frames", [path for path in entries if path in clips or path.is_dir()])
        return []
    _name_left(folder, "a folder of videos", [path for path in entries if path not in clips] if clips else [])
    return clips


def _name_left(folder: Path, kind: str, left: list[Path]) -> None:
    names = [path.name + "/" * path.is_dir() for path in left[:_MOST_NAMED]]
    names += [f"and {len(left) - _MOST_NAMED} more"] * (len(left) > _MOST_NAMED)
    if left:
        say(f"warning: {folder} is taken as {kind}, so these in it are left alone: {', '.join(names)}.")


def _result_names(clips: list[Path], *, preview: bool) -> dict[Path, str]:
    names: dict[Path, str] = {}
    taken: dict[str, Path] = {}
    for clip in clips:
        names[clip] = clip.name + (".preview.mp4" if preview else ".mp4" * (clip.suffix.lower() in _READ_ONLY))
        # Many file systems do not tell capitals apart.
        other = taken.setdefault(names[clip].casefold(), clip)
        if other != clip:
            raise InputError(f"{other.name} and {clip.name} would both be written as {names[clip]}: rename one.")
    return names


def share_out(
    clips: list[Path], folder: Path, work: Callable[[Path, str], None], *, preview: bool, overwrite: bool
) -> None:
    """Give each clip a result of its name in `folder`. Finished ones are skipped; a bad one stops no other."""
    if (
        folder.is_file()
        or str(folder) == "-"
        or (folder.exists() and folder.samefile(clips[0].parent))
        or folder.suffix.lower() in CONTAINERS
    ):
        raise InputError(f"the input is a folder of videos, so the output must be another folder, not {folder}.")
    names = _result_names(clips, preview=preview)
    folder.mkdir(parents=True, exist_ok=True)
    join_workers()
    failures = 0
    # Dealing them out by size gives each worker about the same work.
    for clip in sorted(clips, key=lambda path: -path.stat().st_size)[rank() :: worker_count()]:
        target = folder / names[clip]
        remove_drafts(target)
        if target.exists() and not overwrite:
            say(f"skipped {clip}: {target} exists, and only --overwrite replaces it.")
            continue
        try:
            work(clip, str(target))
        except Exception as error:
            if not is_mistake(error):
                raise
            failures += 1
            say(f"error: {clip} was not restored: {one_line(error)}")
    # Waiting here matters: torchrun stops every worker as soon as one exits with an error.
    if total := round(float(mean_over_workers(failures)) * worker_count()):
        raise InputError(f"{total} of the {len(clips)} clips could not be restored.")
