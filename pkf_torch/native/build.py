"""Compiling the C files, which an install tries and may do without. Hatch loads this file alone, with no torch."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

SOURCES = Path(__file__).with_name("csrc")
# pip hides what a build prints, so a wheel that has no kernels carries the compiler's message in this file.
FAILURE = "build-failure.txt"

_FLAGS = ["-O3", "-shared", "-fPIC", "-ffp-contract=fast", "-fno-trapping-math", "-fno-math-errno"]
_AVX2 = ["-mavx2", "-mfma"]
_AVX512 = [*_AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mprefer-vector-width=512"]
# The flags of each build, by torch's name for its instructions.
BUILDS = {"AVX2": _AVX2, "AVX512": _AVX512} if platform.machine() == "x86_64" else {"any": []}


class BuildError(Exception):
    """It holds the compiler's message."""


def cache_folder() -> Path:
    """Where the builds for a checkout go. Checkouts with the same sources share one."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "pkf-torch"


def library_name(build: str) -> str:
    """It is named after its sources and flags, so that an outdated one is never loaded."""
    sources = b"".join(source.read_bytes() for source in sorted(SOURCES.glob("*.[ch]")))
    digest = hashlib.sha256(sources + " ".join(_FLAGS + BUILDS[build]).encode()).hexdigest()
    return f"kernels-{digest[:12]}-{build}.so"


def compile_library(build: str, folder: Path) -> Path:
    """With threads where the compiler has OpenMP. The file appears only once it is whole."""
    target = folder / library_name(build)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as staging:
        staged = Path(staging) / target.name
        arguments = [*_FLAGS, *BUILDS[build], *map(str, sorted(SOURCES.glob("*.c"))), "-lm", "-o", str(staged)]
        try:
            # On macOS a second OpenMP beside torch's would abort the process.
            _compile([*arguments, "-fopenmp"] if platform.system() == "Linux" else arguments)
        except BuildError:
            _compile(arguments)
        return staged.replace(target)


def _compile(arguments: list[str]) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    try:
        subprocess.run([*compiler, *arguments], check=True, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{compiler[0]} could not be run ({error.strerror}): set CC to GCC or Clang.") from error
    except subprocess.CalledProcessError as error:
        raise BuildError(f"{compiler[0]} could not compile the kernels:\n{error.stderr}") from error


def get_build_hook() -> Any:
    """Hatch calls this."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface
    from packaging.tags import platform_tags

    class Hook(BuildHookInterface):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            self.staging = Path(tempfile.mkdtemp())
            # An editable install runs from the checkout.
            folder = cache_folder() if version == "editable" else self.staging
            try:
                for build in BUILDS:
                    compile_library(build, folder)
            except BuildError as error:
                self.app.display_warning(str(error))
                (self.staging / FAILURE).write_text(str(error), encoding="utf-8")
            if version != "editable":
                self._include(build_data)

        def _include(self, build_data: dict[str, Any]) -> None:
            for path in self.staging.iterdir():
                build_data["force_include"][str(path)] = f"pkf_torch/native/{path.name}"
            if any(self.staging.glob("*.so")):
                # A library that ctypes loads suits any Python, and PyPI refuses a plain linux tag.
                system = min(platform_tags(), key=lambda tag: tag.startswith("linux_"))
                build_data.update(pure_python=False, tag=f"py3-none-{system}")

        def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
            shutil.rmtree(self.staging)

    return Hook
