"""The `pkf` command. torch is loaded only once the arguments have been read."""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from pkf_torch import __version__
from pkf_torch.cli import bench, compare, degrade, demo, fit, fuse, restore, steady
from pkf_torch.cli.messages import is_mistake, one_line, say
from pkf_torch.cli.process import prepare
from pkf_torch.errors import CutShortWarning
from pkf_torch.runtime.progress import quietly

_COMMANDS = (restore, steady, fuse, degrade, compare, demo, fit, bench)
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pkf", description="Restore video with perceptual Kalman filters.")
    parser.add_argument("--version", action="version", version=f"pkf-torch {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        name = command.__name__.rpartition(".")[2]
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__, allow_abbrev=False)
        command.add_arguments(subparser)
        subparser.add_argument("-q", "--quiet", action="store_true", help="say nothing but warnings and errors")
        subparser.set_defaults(run=command.run, given=[])
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    shown: set[str] = set()
    failures: list[str] = []

    def show_once(message: Warning | str, *_: Any) -> None:
        if str(message) in shown:
            return
        shown.add(str(message))
        if isinstance(message, CutShortWarning):
            # The work goes on, but a script must learn that something is missing from it.
            failures.append(str(message))
        else:
            say(f"warning: {message}")

    try:
        prepare(runs_codecs=options.run in (restore.run, steady.run))
        with warnings.catch_warnings(), quietly(options.quiet):
            warnings.showwarning = show_once  # type: ignore[assignment]
            warnings.simplefilter("always", CutShortWarning)
            options.run(options)
    except KeyboardInterrupt:
        kept = "the same command carries on." if getattr(options, "resume", False) else "no unfinished file was kept."
        say(f"interrupted: {kept}")
        return _INTERRUPTED
    except Exception as error:
        if not is_mistake(error):
            raise
        failures.append(one_line(error))
    for failure in failures:
        say(f"error: {failure}")
    return int(bool(failures))
