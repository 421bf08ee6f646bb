"""The shell commands in the README, the manual and the model card run as written, through the installed `pkf`."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from footage import decoded
from installed import run_afresh, run_forked
from samples import command_options, is_file_name, make_sample

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *sorted((ROOT / "models").glob("*.md"))]

NOT_RUN = {
    r"python3 -m venv |\. \.venv/|pip install |apt install ": "installing needs a network, and .ci/run does it",
    r"pytest\b": "it would run this test",
    r"ffmpeg ": "the tests need no ffmpeg program: PyAV feeds the pipe, and reads what comes out",
    r"python eval/gpu\.py": "test_structure.py runs it, with --small",
    r"python examples/": "test_docs.py and test_pairs.py run the examples, without footage",
    r"python (eval|data)/": "it takes minutes to hours, and most need footage",
    r"(python|torchrun .*) train/": "it takes hours, and needs footage",
    r"python -m pkf_torch\.native\b": "test_native_build.py runs it",
}
# These follow a command's own options, and so overrule them. The longest key that the command has applies.
SCALED_DOWN = {
    "demo": "--size 16 --latents 2 --fit-frames 8 --frames 4",
    "demo --model": "--frames 4",
    "fit texture": "--size 16 --latents 2",
    "fit restorer": "--steps 1",
    "bench": "--sizes 2,1,4,8 --repeats 1",
    "bench --data": "--repeats 1",
    "restore --start": "--start 0.05",
}


def fenced_lines(text):
    for block in re.findall(r"^ *```(?:sh|bash|shell|console)?\n(.*?)^ *```$", without_python(text), re.S | re.M):
        yield from re.sub(r"\\\n|(?<=[|&])\n", " ", block).splitlines()


def without_python(text):
    return re.sub(r"^ *```(?!sh|bash|console)\w+\n.*?^ *```$", "", text, flags=re.S | re.M)


def inline_lines(text):
    return re.findall(r"(?<!`)`((?:[^`\n]*[|&] )?pkf [^`]*)`", text)


def commands_in(line):
    """The words of each program in a line. One process stands for torchrun's, which test_workers.py starts."""
    for command in re.split(r"&&|\||;", line.partition("#")[0]):
        command = re.sub(r"^\s*(\w+=\S+ +)*", "", command)
        if words := shlex.split(re.sub(r"^torchrun .* -m pkf_torch\b", "pkf", command)):
            yield words


def commands_on(page):
    """In the text, a command that names no file is only mentioned."""
    text = page.read_text(encoding="utf-8")
    fenced = [words for line in fenced_lines(text) for words in commands_in(line)]
    inline = [words for line in inline_lines(text) for words in commands_in(line) if any(map(is_file_name, words))]
    return list(dict.fromkeys(map(tuple, fenced + inline)))


def scaled_down(arguments):
    keys = [key for key in SCALED_DOWN if key.split()[0] == arguments[0] and set(key.split()) <= set(arguments)]
    return [*arguments, *(SCALED_DOWN[max(keys, key=len)].split() if keys else [])]


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_each_command_is_run_or_has_a_reason(page):
    others = [" ".join(words) for words in commands_on(page) if words[0] != "pkf"]
    assert [command for command in others if not any(re.match(start, command) for start in NOT_RUN)] == []
    scripts = [word for command in others for word in command.split() if word.endswith(".py")]
    assert [script for script in scripts if not (ROOT / script).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_options_that_are_only_mentioned_exist(page):
    text = page.read_text(encoding="utf-8")
    for line in (*fenced_lines(text), *inline_lines(text)):
        if found := re.search(r"\bpkf (\w+)([^|]*)$", line):
            known = {flag for option in command_options()[found[1]] for flag in option.option_strings}
            assert set(re.findall(r"--[\w-]+", found[2])) <= known, line


def test_the_commands_are_found():
    found = {words[1] for page in PAGES for words in commands_on(page) if words[0] == "pkf"}
    assert found >= command_options().keys()
    text = "```python\nx\n```\ntext\n```\nA=1 a b |\n  pkf c \\\n  d && e  # f\n```\n"
    assert [words for line in fenced_lines(text) for words in commands_in(line)] == [
        ["a", "b"],
        ["pkf", "c", "d"],
        ["e"],
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(words[0] == "pkf" for words in commands_on(page))], ids=name_of
)
def test_the_commands_of_a_page_run(page, tmp_path):
    make_sample(tmp_path / "pipe.y4m").rename(tmp_path / "stdin")
    for _, *arguments in (words for words in commands_on(page) if words[0] == "pkf"):
        out = output_of(arguments)
        target = tmp_path / ("stdout" if out in (None, "-") else out)
        shutil.rmtree(target) if target.is_dir() else target.unlink(missing_ok=True)
        for flag, word in zip(arguments, arguments[1:], strict=False):
            if is_file_name(word) and word != out and flag != "--save":
                make_sample(tmp_path / word)

        run = run_afresh if (page.name, arguments[0]) == ("README.md", "restore") else run_forked
        code = run(scaled_down(arguments), tmp_path)

        assert code == 0, f"pkf {' '.join(arguments)}\n{(tmp_path / 'stderr').read_text('utf-8')}"
        if target.is_dir():
            assert list(target.iterdir())
        elif out is None or target.suffix == ".safetensors":
            assert target.stat().st_size
        else:
            assert decoded(target)


def output_of(arguments):
    named = [word for flag, word in zip(arguments, arguments[1:], strict=False) if flag in ("-o", "--out")]
    return named[-1] if named else "demo" if arguments[0] == "demo" else None
