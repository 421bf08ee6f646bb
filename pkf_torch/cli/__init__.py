"""The `pkf` command. Each subcommand's file imports torch only once it runs."""

import argparse
import ctypes
import platform
import signal
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from pkf_torch import __version__
from pkf_torch.cli import bench, compare, degrade, demo, fit, fuse, restore
from pkf_torch.cli.options import is_mistake, one_line, say

_COMMANDS = (restore, fuse, degrade, compare, demo, fit, bench)
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pkf", description="Restore video with perceptual Kalman filters.")
    parser.add_argument("--version", action="version", version=f"pkf-torch {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def _keep_freed_memory() -> None:
    """glibc hands each frame's large arrays back to the system, and fetching them again takes a fifth of the time."""
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(trim_threshold, 2**28)
        mallopt(mmap_threshold, 2**25)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if threading.current_thread() is threading.main_thread():
        # Being told to stop cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    _keep_freed_memory()
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_once  # type: ignore[assignment]
            options.run(options)
    except KeyboardInterrupt:
        say("interrupted: no unfinished file was kept.")
        return _INTERRUPTED
    except Exception as error:
        if not is_mistake(error):
            raise
        say(f"error: {one_line(error)}")
        return 1
    return 0
