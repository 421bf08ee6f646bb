"""Write reference.md from the docstrings and the commands' help. With --check, only fail if it is out of date.

A docstring defines the thing, and may go on with Google-style `Args:` and `Returns:` blocks. Each entry of `Args:` is
`name: meaning`, or `name, other: meaning`, and its further lines are indented.
"""

import argparse
import importlib
import inspect
import re
import sys
import textwrap
from pathlib import Path

from pkf_torch.cli import build_parser
from pkf_torch.filters.contract import Filter

PAGE = Path(__file__).with_name("reference.md")
MODULES = ["", ".video", ".learning", ".metrics", ".estimators", ".export", ".statespace.examples"]
CONTRACT = [name for name in vars(Filter) if name[0] != "_"]
BLOCK = re.compile(r"^(Args|Returns):\n((?: +.*\n)+)", re.MULTILINE)
HEAD = """# Reference

`python docs/make_reference.py` writes this page from the docstrings. Every filter has the methods of
[the contract](#the-contract), so a class lists one of those only where it takes other arguments or says more.
"""


def signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def own_text(value):
    return inspect.cleandoc(value.__doc__ or "")


def one_line(text):
    return " ".join(text.split())


def argument_lines(block, value):
    """The entries of an `Args:` block as a list. It must name only arguments that there are."""
    parameters = inspect.signature(value).parameters
    is_open = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    for item in re.split(r"\n(?=\S)", textwrap.dedent(block).strip()):
        label, _, meaning = item.partition(":")
        names = label.split(", ")
        if not is_open and any(name.lstrip("*") not in parameters for name in names):
            raise SystemExit(f"the docstring of {value.__qualname__} describes {label}, which is not its argument.")
        yield f"- {', '.join(f'`{name}`' for name in names)}: {one_line(meaning)}"


def described(value):
    """A docstring's prose, and the list that its `Args:` and `Returns:` blocks make."""
    text = own_text(value)
    blocks = dict(BLOCK.findall(text + "\n"))
    items = list(argument_lines(blocks["Args"], value)) if "Args" in blocks else []
    if "Returns" in blocks:
        items.append(f"- Returns: {one_line(blocks['Returns'])}")
    return re.sub(r"\n{3,}", "\n\n", BLOCK.sub("", text + "\n")).strip(), items


def member_line(owner, name):
    member = getattr(owner, name)
    call = signature(member) if inspect.isroutine(member) else ""
    prose, items = described(member) if inspect.isroutine(member) or isinstance(member, property) else ("", [])
    head = f"- `{name}{call}`" + (f": {one_line(prose)}" if prose else "")
    return "\n  ".join([head, *items])


def member_lines(owner):
    ours = [base for base in owner.__mro__ if base.__module__.startswith("pkf_torch")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"} - {"extra_repr"}):
        line = member_line(owner, name)
        shared = member_line(Filter, name) if name in CONTRACT and issubclass(owner, Filter) else ""
        if name not in getattr(owner, "_fields", ()) and not shared.startswith(line):
            yield line


def entry(name, value):
    if not own_text(value):
        raise SystemExit(f"{name} is public, and has no docstring.")
    prose, items = described(value)
    members = "\n".join(member_lines(value)) if inspect.isclass(value) else ""
    parts = [f"### {name}", f"`{name}{signature(value)}`", prose, "\n".join(items)]
    return "\n\n".join(filter(None, [*parts, members and f"Members:\n\n{members}"]))


def command(name, parser):
    rows = ["| Argument | Meaning |", "| --- | --- |"]
    for action in parser._actions[1:]:
        choices = f" One of: {', '.join(map(str, action.choices))}." if action.choices else ""
        value = f" {action.metavar}" if action.option_strings and action.metavar else ""
        label = ", ".join(action.option_strings) or action.metavar or action.dest
        meaning = f"{action.help[0].upper()}{action.help[1:]}." if action.help else ""
        rows.append(f"| `{label}{value}` | {(meaning + choices).strip()} |")
    return "\n\n".join([f"### pkf {name}", parser.description, "\n".join(rows)])


def page():
    parts = [HEAD.strip(), "## The contract", "\n".join(member_line(Filter, name) for name in CONTRACT)]
    for suffix in MODULES:
        module = importlib.import_module(f"pkf_torch{suffix}")
        parts += [f"## {module.__name__}", *(entry(name, getattr(module, name)) for name in module.__all__)]
    commands = next(action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    parts += ["## Commands", *(command(*pair) for pair in commands.choices.items())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        raise SystemExit("docs/reference.md is out of date: run python docs/make_reference.py.")
