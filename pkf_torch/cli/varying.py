"""`--vary`: several values of any one option, read as that option's own are."""

import argparse
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

MOST_VALUES = 6
_SWITCHED = {"on": True, "off": False}
# A box has commas of its own.
_BOXES = ("crop", "mask")


class Variation(NamedTuple):
    """An option's name, and its values by their text."""

    name: str
    values: Mapping[str, Any]

    def applied_to(self, options: argparse.Namespace) -> dict[str, argparse.Namespace]:
        """The options with each value, by a label."""
        dest = self.name.replace("-", "_")
        return {
            f"{self.name} {text}": argparse.Namespace(**vars(options) | {dest: value})
            for text, value in self.values.items()
        }


def variation(options: Mapping[str, argparse.Action], unvaried: Collection[str], text: str) -> Variation:
    """An argument type for NAME=A,B,C, where the name is that of one of these options, by their flags."""
    name, _, listed = text.partition("=")
    option = options.get(f"--{name.removeprefix('--')}")
    if option is None or option.dest in unvaried or not listed:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not an option that changes the picture, with its values: pass such as realism=0,0.5,1"
        )
    name = option.dest.replace("_", "-")
    parts = re.findall(r"\d+(?:,\d+){3}|[^,]+", listed) if name in _BOXES else listed.split(",")
    if len(parts) > MOST_VALUES:
        raise argparse.ArgumentTypeError(f"{text!r} has more than {MOST_VALUES} values")
    return Variation(name, {part: _value(option, part) for part in parts})


def _value(option: argparse.Action, text: str) -> Any:
    """`off` leaves any option out."""
    choices = _SWITCHED if option.nargs == 0 else option.choices
    if text == "off" and text not in (choices or ()):
        return option.default
    if choices is not None and text not in choices:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
    if option.nargs == 0:
        return _SWITCHED[text]
    alone = argparse.Namespace(given=[], **{option.dest: option.default})
    value: Any = option.type(text) if callable(option.type) else text
    option(argparse.ArgumentParser(), alone, value)
    return getattr(alone, option.dest)
