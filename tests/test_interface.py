"""What programs rely on: a released name, argument, flag or choice keeps working."""

import json
from pathlib import Path

import pytest
from interface import RECORD, interface, lost, update

RELEASES = sorted((Path(__file__).parent / "formats").glob("*/interface.json"))


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_all_that_a_release_had_still_exists(path):
    assert lost(json.loads(path.read_text()), interface()) == []


def test_all_that_exists_is_recorded():
    """After adding to the interface, run `python tests/interface.py`."""
    assert interface() == json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", ["pkf restore", "pkf_torch.KalmanFilter"])
def test_recording_again_cannot_hide_a_removal(tmp_path, name):
    record = tmp_path / "interface.json"
    record.write_text(RECORD.read_text())
    now = interface()
    gone = now[name].pop()
    with pytest.raises(SystemExit, match="programs would break") as refusal:
        update(record, now)
    assert gone in str(refusal.value)
    assert record.read_text() == RECORD.read_text()
