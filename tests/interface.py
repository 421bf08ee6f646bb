"""The public interface, as lines of text. `python tests/interface.py` adds what is new to interface.json."""

import importlib
import inspect
import json
from pathlib import Path

from pkf_torch.cli import build_parser

RECORD = Path(__file__).parent / "interface.json"
MODULES = ["", ".statespace.examples", ".learning", ".estimators", ".metrics", ".video", ".export"]


def arguments(function):
    """Each argument, with its place if it can be passed by position, and its default."""
    described = []
    for place, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        described.append(f"{name}{default}" if argument.kind is argument.KEYWORD_ONLY else f"{place}:{name}{default}")
    return described


def flags(parser):
    """Each flag and positional argument, and each of its choices."""
    described = []
    for action in parser._actions:
        names = action.option_strings or [action.dest]
        described += [*names, *(f"{names[-1]} {choice}" for choice in action.choices or ())]
    return described


def interface():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"pkf_torch{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            found[path] = arguments(value)
            ours = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("pkf_torch")]
            members = {member for base in ours for member in vars(base) if member[0] != "_"} - {"extra_repr"}
            for member in sorted(members):
                attribute = getattr(value, member)
                found[f"{path}.{member}"] = arguments(attribute) if inspect.isroutine(attribute) else []
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        found[f"pkf {command}"] = flags(parser)
    return found


def lost(recorded, now):
    """What the record has, and `now` has not."""
    gone = [name for name in recorded if name not in now]
    return gone + [f"{name}: {item}" for name in now for item in recorded.get(name, ()) if item not in now[name]]


def update(path, now):
    if missing := lost(json.loads(path.read_text()), now):
        raise SystemExit(f"these were recorded and are gone, so programs would break: {', '.join(missing)}")
    lines = (f" {json.dumps(name)}: {json.dumps(items)}" for name, items in now.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    update(RECORD, interface())
