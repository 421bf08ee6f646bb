"""A C function, with calls that are checked against its own declaration. csrc/kernels.h has the notation."""

import ctypes
import functools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

_DTYPES = {"float": torch.float32, "double": torch.float64, "uint8_t": torch.uint8, "Size": torch.int64}
_SCALARS = {"Size": ctypes.c_int64, "float": ctypes.c_float, "double": ctypes.c_double}
_CPU = torch.device("cpu")
# Each scratch array starts on a line of the cache.
_LINE = 64
# Brackets may nest twice more.
_IN_BRACKETS = r"(?:[^()]|\((?:[^()]|\([^()]*\))*\))*"
_PARAMETER = re.compile(rf"(const )?(\w+) (\*?)(\w+)((?: [A-Z_]+(?:\({_IN_BRACKETS}\))?)*)")
_NOTE = re.compile(rf"([A-Z_]+)(?:\(({_IN_BRACKETS})\))?")


class Parameter(NamedTuple):
    name: str
    type: str
    is_input: bool
    axes: list[str] | None  # None for a number
    limits: list[str]
    is_strided: bool
    is_optional: bool


def _parsed(const: str, type: str, pointer: str, name: str, notes: str) -> Parameter:
    found = {note: text.replace("/", "//").split(", ") for note, text in _NOTE.findall(notes)}
    axes = (found.get("OF") or found["STRIDED"][1:]) if pointer else None
    return Parameter(name, type, bool(const), axes, found.get("WHERE", []), "STRIDED" in found, "OR_NULL" in found)


@dataclass
class _Plan:
    """What a call with certain shapes passes to C. Each entry starts with its place among C's arguments."""

    sizes: list[int | None] = field(default_factory=list)  # at their places, with None elsewhere
    numbers: list[tuple[int, str]] = field(default_factory=list)
    given: list[tuple[int, str, torch.dtype]] = field(default_factory=list)
    made: list[tuple[int, str, tuple[int, ...], torch.dtype]] = field(default_factory=list)
    strides: list[tuple[int, str]] = field(default_factory=list)
    scratch: list[tuple[int, int]] = field(default_factory=list)  # with its offset in one allocation
    scratch_bytes: int = 0


class Kernel:
    def __init__(self, function: Any, declaration: str, constant: Callable[[str], int]) -> None:
        self.name = function.__name__
        self.parameters = {groups[3]: _parsed(*groups) for groups in _PARAMETER.findall(declaration)}
        self.dtype = next(
            _DTYPES[each.type] for each in self.parameters.values() if each.axes and each.type in ("float", "double")
        )
        self.takes_threads = "threads" in self.parameters
        names = {
            name for text in re.findall(rf"\(({_IN_BRACKETS})\)", declaration) for name in re.findall(r"\w+", text)
        }
        self._constants = {name: constant(name) for name in names if name.isupper()}
        self._function = function
        function.restype = None
        function.argtypes = [
            type
            for each in self.parameters.values()
            for type in ([ctypes.c_void_p] * (2 if each.is_strided else 1) if each.axes else [_SCALARS[each.type]])
        ]
        # A stream makes the same calls for each frame.
        self._plan = functools.lru_cache(256)(self._planned)
        self._broken_limit = functools.lru_cache(256)(self._first_broken_limit)

    def broken_limit(self, sizes: Mapping[str, int]) -> str | None:
        """The first of the limits on these sizes that they do not keep."""
        return self._broken_limit(**sizes) if sizes else None

    def _first_broken_limit(self, **sizes: int) -> str | None:
        for name in filter(sizes.__contains__, self.parameters):
            for limit in self.parameters[name].limits:
                if not self._evaluate(limit, sizes):
                    return f"it needs {limit}"
        return None

    def __call__(self, arguments: dict[str, Any]) -> Any:
        if self.takes_threads:
            arguments["threads"] = torch.get_num_threads()
        forms = [value.shape if isinstance(value, Tensor) else _form(value) for value in arguments.values()]
        plan = self._plan(tuple(arguments), tuple(forms))
        values: list[Any] = list(plan.sizes)
        for place, name in plan.numbers:
            values[place] = arguments[name]
        for place, name, dtype in plan.given:
            tensor = arguments[name]
            if not (tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()) or tensor.is_neg():
                # Keeping a copy here keeps it alive.
                tensor = arguments[name] = self._suited(self.parameters[name], tensor, dtype)
            values[place] = tensor.data_ptr()
        outputs = []
        for place, name, shape, dtype in plan.made:
            tensor = arguments[name] = torch.empty(shape, dtype=dtype, device=_CPU)
            outputs.append(tensor)
            values[place] = tensor.data_ptr()
        for place, name in plan.strides:
            strides = arguments[name].stride()
            values[place] = (ctypes.c_int64 * len(strides))(*strides)
        if plan.scratch:
            room = torch.empty(plan.scratch_bytes, dtype=torch.uint8, device=_CPU)
            start = room.data_ptr()
            for place, offset in plan.scratch:
                values[place] = start + offset
        self._function(*values)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _suited(self, parameter: Parameter, tensor: Tensor, dtype: torch.dtype) -> Tensor:
        if tensor.dtype is not dtype or not tensor.is_cpu:
            raise TypeError(f"{self.name}: {parameter.name} must be {dtype}, on the CPU.")
        # The imaginary part of a conjugate is negated only lazily.
        if parameter.is_input and tensor.is_neg():
            tensor = tensor.resolve_neg()
        if parameter.is_strided or tensor.is_contiguous():
            return tensor
        if not parameter.is_input:
            raise ValueError(f"{self.name}: {parameter.name} is written to, and must be contiguous.")
        return tensor.contiguous()

    def _planned(self, names: tuple[str, ...], forms: tuple[Any, ...]) -> _Plan:
        given = dict(zip(names, forms, strict=True))
        sizes = self._sizes(given)
        if limit := self.broken_limit(sizes):
            raise ValueError(f"{self.name}: {limit}, and has {sizes}.")
        plan = _Plan()
        for name, parameter in self.parameters.items():
            place = len(plan.sizes)
            plan.sizes += [sizes.get(name)] * (2 if parameter.is_strided else 1)
            if parameter.axes is None:
                if parameter.type != "Size":
                    plan.numbers.append((place, name))
                continue
            shape = tuple(self._evaluate(axis, sizes) for axis in parameter.axes)
            if given.get(name) is not None:
                if given[name] != shape:
                    raise ValueError(f"{self.name}: {name} has shape {tuple(given[name])}, and must have {shape}.")
                plan.given.append((place, name, _DTYPES[parameter.type]))
            elif name.startswith("scratch"):
                plan.scratch.append((place, plan.scratch_bytes))
                plan.scratch_bytes += math.ceil(math.prod(shape) * _DTYPES[parameter.type].itemsize / _LINE) * _LINE
            elif name not in given:
                plan.made.append((place, name, shape, _DTYPES[parameter.type]))
            is_absent = name in given and given[name] is None
            if parameter.is_strided and not is_absent:
                plan.strides.append((place + 1, name))
        return plan

    def _sizes(self, given: dict[str, Any]) -> dict[str, int]:
        """Those that were passed, and those that are a whole axis of a tensor. One of an absent tensor alone is 0."""
        if unknown := given.keys() - self.parameters.keys():
            raise TypeError(f"{self.name} has no parameter {min(unknown)}.")
        sizes: dict[str, int] = {}
        for name, parameter in self.parameters.items():
            form = given.get(name)
            if name not in given:
                if parameter.is_input or (parameter.axes is None and parameter.type != "Size"):
                    raise TypeError(f"{self.name} needs {name}.")
            elif parameter.axes is None:
                if parameter.type == "Size":
                    if not isinstance(form, int):
                        raise TypeError(f"{self.name}: {name} must be an integer.")
                    sizes[name] = form
            elif isinstance(form, torch.Size):
                if len(form) != len(parameter.axes):
                    raise ValueError(f"{self.name}: {name} has shape {tuple(form)}, and must have {parameter.axes}.")
                axes = zip(parameter.axes, form, strict=True)
                sizes = {axis: size for axis, size in axes if axis.isidentifier() and axis.islower()} | sizes
            elif not (form is None and parameter.is_optional):
                raise TypeError(f"{self.name}: {name} must be a tensor.")
        absent = [self.parameters[name].axes or [] for name, form in given.items() if form is None]
        return {axis: 0 for axes in absent for axis in axes if axis in self.parameters} | sizes

    def _evaluate(self, expression: str, sizes: Mapping[str, int]) -> int:
        """Sizes and limits are written in what C and Python have in common."""
        return eval(_compiled(expression), self._constants, sizes)


def _form(value: Any) -> Any:
    """All of a number that decides the shapes."""
    return float if isinstance(value, float) else value


@functools.cache
def _compiled(expression: str) -> Any:
    return compile(expression, "<kernel>", "eval")
