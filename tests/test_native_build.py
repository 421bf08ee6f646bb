"""Building the kernels, choosing them, and checking the calls to them."""

import logging
import runpy

import pytest
import torch
from helpers import needs_kernels
from torch.autograd import forward_ad

from pkf_torch import native
from pkf_torch.native import build, choice, library

PICTURES, LEVELS = torch.full((2, 3, 4, 5), 0.5), torch.full((2, 5), 0.1)


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """A C file that stands for the real ones, with a cache of its own."""
    monkeypatch.setattr(build, "SOURCES", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "only.c"


def run_the_build():
    runpy.run_module("pkf_torch.native", run_name="__main__")


@needs_kernels
def test_a_build_goes_to_the_cache_and_serves_only_its_own_sources(sources, tmp_path):
    sources.write_text("int answer(void) { return 42; }")
    run_the_build()
    assert library.load.__wrapped__().answer() == 42
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache", "only.c"]
    assert [path.suffix for path in build.cache_folder().iterdir()] == [".so"]
    sources.write_text("int answer(void) { return 43; }")
    with pytest.raises(OSError, match="python -m pkf_torch.native"):
        library.load.__wrapped__()


@needs_kernels
def test_a_failed_build_shows_the_compilers_message(sources, monkeypatch):
    sources.write_text("int answer(void) { return misspelt; }")
    with pytest.raises(SystemExit, match="misspelt"):
        run_the_build()
    assert list(build.cache_folder().iterdir()) == []
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(SystemExit, match="no-such-compiler could not be run"):
        run_the_build()


@needs_kernels
def test_each_reason_for_torch_is_given(monkeypatch, caplog):
    assert native.why_not("unclip", PICTURES, LEVELS, None) is None
    assert "float32" in native.why_not("unclip", PICTURES, LEVELS.double())
    assert "CPU" in native.why_not("unclip", PICTURES.to("meta"))
    assert "empty" in native.why_not("unclip", PICTURES[:0])
    assert "gradient" in native.why_not("unclip", PICTURES.clone().requires_grad_())
    with forward_ad.dual_level():
        assert "gradient" in native.why_not("unclip", forward_ad.make_dual(PICTURES, PICTURES))
    with caplog.at_level(logging.INFO, "pkf_torch.native"):
        assert not any(native.is_supported("sweep", PICTURES.double(), size=size) for size in (17, 18))
    assert caplog.messages == ["torch runs in place of the kernel sweep: it needs size <= MOST_STATES"]
    monkeypatch.setenv("PKF_NATIVE", "0")
    assert "PKF_NATIVE" in native.why_not("unclip", PICTURES)


@needs_kernels
def test_a_build_without_threads_does_not_replace_several_of_torchs(monkeypatch):
    monkeypatch.setattr(choice, "constant", {"HAS_THREADS": 0}.get)
    assert native.is_supported("unclip", PICTURES)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    assert "OpenMP" in native.why_not("unclip", PICTURES)
    assert native.is_supported("sweep", PICTURES.double())


@needs_kernels
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"levels": LEVELS[:1]}, "must have"),
        ({"levels": LEVELS[0]}, "must have"),
        ({"levels": LEVELS[:, :0]}, "count > 0"),
        ({"levels": LEVELS.double()}, "float32"),
        ({"levels": LEVELS.to("meta")}, "CPU"),
        ({"levels": None}, "must be a tensor"),
        ({"height": 9}, "must have"),
        ({"height": 4.0}, "integer"),
        ({"out": torch.empty(2, 3, 4, 4)}, "must have"),
        ({"out": torch.empty(2, 3, 5, 4).mT}, "contiguous"),
        ({"colour": 1}, "no parameter"),
    ],
)
def test_a_wrong_call_is_refused(change, cause):
    arguments = {"pictures": PICTURES, "levels": LEVELS, "rate": 3.0}
    assert native.call("unclip", **arguments).shape == PICTURES.shape
    with pytest.raises((TypeError, ValueError), match=cause):
        native.call("unclip", **arguments | change)
