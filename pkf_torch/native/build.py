"""Compiling the C files, which an install tries and may do without. In a checkout, run this file after changing one."""

import hashlib
import os
import platform
import subprocess
from pathlib import Path
from typing import Any

SOURCES = sorted(Path(__file__).parent.glob("*.c"))
NEEDS_AVX2 = platform.machine() == "x86_64"


def library_path() -> Path:
    """It is named after its sources, so that an outdated one is never loaded."""
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in SOURCES)).hexdigest()
    return Path(__file__).with_name(f"kernels-{digest[:12]}.so")


def compile_library() -> bool:
    flags = ["-O3", "-shared", "-fPIC", "-ffp-contract=fast", "-fno-trapping-math", *["-mavx2", "-mfma"] * NEEDS_AVX2]
    # On macOS a second OpenMP beside torch's would abort the process.
    for threads in [["-fopenmp"]] * (platform.system() == "Linux") + [[]]:
        command = [os.environ.get("CC", "cc"), *flags, *threads, *map(str, SOURCES), "-lm", "-o", str(library_path())]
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
            if compile_library():
                build_data["artifacts"].append(library_path().name)
                build_data.update(pure_python=False, infer_tag=True)

    return Hook


if __name__ == "__main__":
    print(library_path() if compile_library() else "it could not be compiled")
