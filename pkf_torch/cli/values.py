"""Argument types: each turns an option's text into its value, or refuses it."""

import argparse
import re
from collections.abc import Callable
from fractions import Fraction
from typing import TypeVar

Number = TypeVar("Number", int, float)


def within(kind: type[Number], low: float, high: float) -> Callable[[str], Number]:
    """An argument type for a number in a range."""

    def parse(text: str) -> Number:
        try:
            if low <= (value := kind(text)) <= high:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a {'whole ' * (kind is int)}number from {low} to {high}")

    return parse


def frame_ranges(text: str) -> list[range]:
    """An argument type for frames and runs of frames, such as 10-19,45."""
    matches = [re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part) for part in text.split(",")]
    ranges = [range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0) for match in matches]
    if not all(ranges):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of frames, such as 10-19,45")
    return ranges


def box(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d{1,9}(,\d{1,9}){3}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a box: pass X,Y,WIDTH,HEIGHT, each 0 or more")
    return tuple(map(int, text.split(",")))


def frame_size(text: str) -> tuple[int | None, int]:
    """An argument type for a width, which may be left out, and a height."""
    match = re.fullmatch(r"(?:([1-9]\d{0,4})[x×])?([1-9]\d{0,4})p?", text.lower())
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size, such as 1080p or 1440x1080")
    return int(match[1]) if match[1] else None, int(match[2])


def seconds(text: str) -> Fraction:
    """An argument type for a time, such as 90, 1:30 or 0:01:30.5."""
    if not re.fullmatch(r"(\d{1,6}:){0,2}(\d{1,9}(\.\d{0,9})?|\.\d{1,9})", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time, such as 90, 1:30 or 0:01:30.5")
    return sum((Fraction(part) * 60**power for power, part in enumerate(reversed(text.split(":")))), Fraction(0))


def frame_rate(text: str) -> Fraction:
    try:
        if 0.01 <= (rate := Fraction(text)) <= 1000:
            return rate.limit_denominator(1001)
    except (ValueError, ZeroDivisionError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a frame rate from 0.01 to 1000, such as 25 or 30000/1001")
