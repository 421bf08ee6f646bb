"""Working through a folder of clips, alone or shared among torchrun's workers."""

from collections.abc import Callable
from pathlib import Path

from pkf_torch.cli.options import is_mistake, one_line, say
from pkf_torch.storage import remove_drafts
from pkf_torch.video.files.encoding import CONTAINERS
from pkf_torch.video.files.info import PICTURE_SUFFIXES
from pkf_torch.workers import join_workers, mean_over_workers, rank, worker_count

# Types that are read but not written. Their results are MP4 files.
_READ_ONLY = (".mpg", ".mpeg", ".mts", ".m2ts", ".flv", ".wmv", ".ogv", ".3gp", ".mxf", ".y4m", ".vob", ".dv")


def clips_in(folder: Path) -> list[Path]:
    """The videos in a folder. There are none if it is a file, or holds more pictures: those are one clip's frames."""
    files = (
        sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".") if folder.is_dir() else []
    )
    clips = [path for path in files if path.suffix.lower() in (*CONTAINERS, *_READ_ONLY)]
    if clips and sum(path.suffix.lower() in PICTURE_SUFFIXES for path in files) <= 2 * len(clips):
        return clips
    join_workers()
    if worker_count() > 1:
        raise ValueError(f"workers share a folder of videos, and {folder} is not one: run it without torchrun.")
    return []


def share_out(
    clips: list[Path], folder: Path, work: Callable[[Path, Path], None], *, preview: bool, overwrite: bool
) -> None:
    """Give each clip a result of its name in `folder`. Finished ones are skipped; a bad one stops no other."""
    if (
        folder.is_file()
        or (folder.exists() and folder.samefile(clips[0].parent))
        or folder.suffix.lower() in CONTAINERS
    ):
        raise ValueError(f"the input is a folder of videos, so the output must be another folder, not {folder}.")
    folder.mkdir(parents=True, exist_ok=True)
    join_workers()
    failures = 0
    # Dealing them out by size gives each worker about the same work.
    for clip in sorted(clips, key=lambda path: -path.stat().st_size)[rank() :: worker_count()]:
        target = folder / (
            clip.name + (".preview.mp4" if preview else "" if clip.suffix.lower() in CONTAINERS else ".mp4")
        )
        remove_drafts(target)
        if target.exists() and not overwrite:
            say(f"skipped {clip}: {target} exists.")
            continue
        try:
            work(clip, target)
        except Exception as error:
            if not is_mistake(error):
                raise
            failures += 1
            say(f"error: {clip} was not restored: {one_line(error)}")
    # Waiting here matters: torchrun stops every worker as soon as one exits with an error.
    if total := round(mean_over_workers(failures) * worker_count()):
        raise ValueError(f"{total} of the {len(clips)} clips could not be restored.")
