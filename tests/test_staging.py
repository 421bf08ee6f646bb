"""Output appears only when whole, and no run replaces another's unasked."""

import pytest

from pkf_torch.storage import staged


def test_a_second_run_on_one_output_is_refused(tmp_path):
    path = tmp_path / "out.txt"
    with staged(path, overwrite=False) as draft:
        draft.write_text("first")
        with pytest.raises(FileExistsError, match="another run"), staged(path, overwrite=False):
            pass
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.txt", "first")]


def test_what_appears_meanwhile_is_kept_and_so_is_the_work(tmp_path):
    def write():
        with staged(tmp_path / "out.txt", overwrite=False) as draft:
            draft.write_text("ours")
            (tmp_path / "out.txt").write_text("theirs")

    with pytest.raises(FileExistsError, match="out-2.txt"):
        write()
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"out.txt": "theirs", "out-2.txt": "ours"}


def test_a_dead_runs_draft_is_cleared_away(tmp_path):
    path = tmp_path / "out.txt"
    with staged(path) as draft:
        draft.write_text("first")
    draft.parent.mkdir()
    (draft.parent / "lock").touch()
    path.unlink()
    with staged(path, overwrite=False) as draft:
        draft.write_text("second")
    assert list(tmp_path.iterdir()) == [path]
