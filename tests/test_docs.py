"""The examples, and the Python in the README and the manual, run as written."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The one that takes a clip is run by tests/learning/test_pairs.py.
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem != "latent_prediction"]


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capsys):
    if "deepinv" in path.name:
        pytest.importorskip("deepinv")
    try:
        runpy.run_path(str(path))
    except OSError as error:
        if "could not be downloaded" not in str(error):
            raise
        pytest.skip(str(error))
    assert capsys.readouterr().out


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_page(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = path.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (path.parent / link).exists()] == []


def test_the_reference_is_up_to_date():
    made = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    assert made["PAGE"].read_text(encoding="utf-8") == made["page"](), "run python docs/make_reference.py"
