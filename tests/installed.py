"""Running the installed `pkf`, in a process of its own, with files for its standard streams."""

import multiprocessing
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig

PKF = shutil.which("pkf", path=sysconfig.get_path("scripts"))
STREAMS = {"stdin": "rb", "stdout": "wb", "stderr": "wb"}


def run_afresh(arguments, folder):
    streams = {name: (folder / name).open(mode) for name, mode in STREAMS.items()}
    with streams["stdin"], streams["stdout"], streams["stderr"]:
        return subprocess.run([PKF, *arguments], cwd=folder, **streams).returncode


def run_forked(arguments, folder):
    """The same, from a copy of a process that has loaded the large libraries, and nothing of ours."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "av", "matplotlib.pyplot"])
    process = context.Process(target=_become_pkf, args=(arguments, folder))
    process.start()
    process.join()
    return process.exitcode


def _become_pkf(arguments, folder):
    os.chdir(folder)
    for number, (name, mode) in enumerate(STREAMS.items()):
        with open(name, mode) as file:
            os.dup2(file.fileno(), number)
    sys.stdin = sys.__stdin__ = os.fdopen(0)
    sys.argv = [PKF, *arguments]
    import torch

    torch.set_num_threads(1)
    runpy.run_path(PKF, run_name="__main__")
