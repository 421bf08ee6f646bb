"""Settings for a process that runs one command. The library changes none of these."""

import ctypes
import gc
import logging
import os
import platform
import signal
import sys
import threading
from importlib import import_module


def prepare(*, runs_codecs: bool) -> None:
    """`runs_codecs` says that frames are decoded and encoded while torch computes."""
    if threading.current_thread() is threading.main_thread():
        # Being told to stop cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        # So does losing the terminal, unless nohup has said to go on.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
            signal.signal(signal.SIGHUP, signal.default_int_handler)
    # Otherwise torch's profiler, with which `pkf bench` measures memory, logs each start and stop.
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    # SVT-AV1 would print a page about itself.
    os.environ.setdefault("SVT_LOG", "1")
    # tifffile would log what the command itself says of a damaged file.
    logging.getLogger("tifffile").disabled = True
    # Large tensors then lie in huge pages, which take far fewer faults to fetch.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if runs_codecs and "OMP_WAIT_POLICY" not in os.environ:
        # Between operators, torch's threads would spin for milliseconds on cores that the codecs need.
        os.environ.setdefault("GOMP_SPINCOUNT", "5000")
    keep_freed_memory()
    _load_torch()


def keep_freed_memory() -> None:
    """glibc hands each frame's large arrays back to the system, and fetching them again takes a fifth of the time."""
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold, most_arenas = ctypes.CDLL(None).mallopt, -1, -3, -8
        mallopt(trim_threshold, 2**30)
        mallopt(mmap_threshold, 2**25)
        # In one heap, what a thread has freed serves the next frame of any other.
        mallopt(most_arenas, 1)


def _load_torch() -> None:
    """The collector would search torch's many objects for garbage again and again, while loading and at exit."""
    if "torch" not in sys.modules:
        gc.disable()
        try:
            import_module("torch")
            gc.freeze()
        finally:
            gc.enable()
