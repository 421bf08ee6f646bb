"""A C function, with calls that are checked against its own declaration. csrc/kernels.h has the notation."""

import ctypes
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

_DTYPES = {"float": torch.float32, "double": torch.float64, "uint8_t": torch.uint8, "Size": torch.int64}
_SCALARS = {"Size": ctypes.c_int64, "float": ctypes.c_float, "double": ctypes.c_double}
_IN_BRACKETS = r"(?:[^()]|\([^()]*\))*"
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
        self._resolve = functools.lru_cache(256)(self._sizes_and_shapes)
        self._broken_limit = functools.lru_cache(256)(self._first_broken_limit)

    def broken_limit(self, sizes: Mapping[str, int]) -> str | None:
        """The first of the limits on these sizes that they do not keep."""
        return self._broken_limit(**sizes)

    def _first_broken_limit(self, **sizes: int) -> str | None:
        for name in filter(sizes.__contains__, self.parameters):
            for limit in self.parameters[name].limits:
                if not self._evaluate(limit, sizes):
                    return f"it needs {limit}"
        return None

    def __call__(self, arguments: dict[str, Any]) -> Any:
        if self.takes_threads:
            arguments["threads"] = torch.get_num_threads()
        forms = tuple((name, _form(value)) for name, value in arguments.items())
        sizes, shapes = self._resolve(forms)
        values, outputs = [], []
        for name, parameter in self.parameters.items():
            if parameter.axes is None:
                values.append(sizes[name] if parameter.type == "Size" else arguments[name])
                continue
            if name not in arguments:
                arguments[name] = torch.empty(shapes[name], dtype=_DTYPES[parameter.type], device="cpu")
                if not name.startswith("scratch"):
                    outputs.append(arguments[name])
            elif arguments[name] is not None:
                # Keeping a copy here keeps it alive.
                arguments[name] = self._checked(parameter, arguments[name])
            tensor = arguments[name]
            values.append(None if tensor is None else tensor.data_ptr())
            if parameter.is_strided:
                values.append((ctypes.c_int64 * tensor.ndim)(*tensor.stride()))
        self._function(*values)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def _checked(self, parameter: Parameter, tensor: Tensor) -> Tensor:
        if tensor.dtype != _DTYPES[parameter.type] or not tensor.is_cpu:
            raise TypeError(f"{self.name}: {parameter.name} must be {_DTYPES[parameter.type]}, on the CPU.")
        if parameter.is_input:
            # The imaginary part of a conjugate is negated only lazily.
            tensor = tensor.resolve_neg() if tensor.is_neg() else tensor
        if parameter.is_strided or tensor.is_contiguous():
            return tensor
        if not parameter.is_input:
            raise ValueError(f"{self.name}: {parameter.name} is written to, and must be contiguous.")
        return tensor.contiguous()

    def _sizes_and_shapes(self, forms: tuple[tuple[str, Any], ...]) -> tuple[dict[str, int], dict[str, list[int]]]:
        given = dict(forms)
        sizes = self._sizes(given)
        if limit := self.broken_limit(sizes):
            raise ValueError(f"{self.name}: {limit}, and has {sizes}.")
        shapes = {
            name: [self._evaluate(axis, sizes) for axis in parameter.axes]
            for name, parameter in self.parameters.items()
            if parameter.axes
        }
        for name, shape in shapes.items():
            if given.get(name) is not None and list(given[name]) != shape:
                raise ValueError(f"{self.name}: {name} has shape {tuple(given[name])}, and must have {tuple(shape)}.")
        return sizes, shapes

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
    """All of an argument that decides the shapes."""
    if isinstance(value, Tensor):
        return value.shape
    return float if isinstance(value, float) else value


@functools.cache
def _compiled(expression: str) -> Any:
    return compile(expression, "<kernel>", "eval")
