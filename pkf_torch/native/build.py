"""Compiling the C files, which an install tries and may do without. In a checkout, run this file after changing one."""

import hashlib
import os
import platform
import subprocess
from pathlib import Path
from typing import Any

SOURCES = sorted(Path(__file__).parent.glob("*.c"))
_AVX2 = ["-mavx2", "-mfma"]
_AVX512 = [*_AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mprefer-vector-width=512"]
# The flags of each build, by torch's name for its instructions.
BUILDS = {"AVX2": _AVX2, "AVX512": _AVX512} if platform.machine() == "x86_64" else {"any": []}


def library_path(build: str) -> Path:
    """It is named after its sources, so that an outdated one is never loaded."""
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in SOURCES)).hexdigest()
    return Path(__file__).with_name(f"kernels-{digest[:12]}-{build}.so")


def compile_library(build: str) -> bool:
    flags = ["-O3", "-shared", "-fPIC", "-ffp-contract=fast", "-fno-trapping-math", *BUILDS[build]]
    # On macOS a second OpenMP beside torch's would abort the process.
    for threads in [["-fopenmp"]] * (platform.system() == "Linux") + [[]]:
        command = [
            os.environ.get("CC", "cc"),
            *flags,
            *threads,
            *map(str, SOURCES),
            "-lm",
            "-o",
            str(library_path(build)),
        ]
        try:
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return True
    return False


def get_build_hook() -> Any:
    """Hatch calls this."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class Hook(BuildHookInterface):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            for build in filter(compile_library, BUILDS):
                build_data["artifacts"].append(library_path(build).name)
                build_data.update(pure_python=False, infer_tag=True)

    return Hook


if __name__ == "__main__":
    for name in BUILDS:
        print(library_path(name) if compile_library(name) else f"the {name} build could not be compiled")
