"""What programs and saved files rely on. A released name, argument, flag or file keeps working.

After adding to the interface, record it with `python tests/test_interface.py`. Never remove a recorded line.
"""

import ast
import importlib
import inspect
import json
from pathlib import Path

import pytest
import torch
from helpers import assert_near
from safetensors.torch import load_file

import pkf_torch as pkf
from pkf_torch.cli import _parser
from pkf_torch.learning import train
from pkf_torch.statespace.examples import oscillator
from pkf_torch.video import DynamicTexture, Restorer, Scene

HERE = Path(__file__).parent
RECORD, FILES = HERE / "interface.json", HERE / "formats"
MODULES = ["", ".statespace.examples", ".learning", ".estimators", ".metrics", ".video"]
# Each may import only from those before it.
LAYERS = [
    "linalg",
    "randomness",
    "storage",
    "workers",
    "metrics",
    "statespace",
    "filters",
    "benchmark",
    "learning",
    "estimators",
    "video",
    "cli",
]


def arguments(function):
    """Each argument, with its place if it can be passed by position, and its default."""
    described = []
    for place, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        described.append(f"{name}{default}" if argument.kind is argument.KEYWORD_ONLY else f"{place}:{name}{default}")
    return described


def interface():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"pkf_torch{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value)
            ours = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("pkf_torch")]
            for member in sorted(
                {member for base in ours for member in vars(base) if member[0] != "_"} - {"extra_repr"}
            ):
                attribute = getattr(value, member)
                found[f"{path}.{member}"] = arguments(attribute) if inspect.isroutine(attribute) else []
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        found[f"pkf {command}"] = [
            flag for action in parser._actions for flag in action.option_strings or [action.dest]
        ]
    return found


def test_all_that_was_recorded_still_exists_and_all_that_exists_is_recorded():
    recorded, now = json.loads(RECORD.read_text()), interface()
    assert {
        name: [item for item in items if item not in now[name]] for name, items in recorded.items()
    } == dict.fromkeys(recorded, [])
    assert now == recorded


def test_imports_point_one_way():
    package = Path(pkf.__file__).parent
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        names = [
            node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        used = {name.split(".")[1] for name in names if name.startswith("pkf_torch.")}
        assert layer.startswith("__") or used <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def resumed_weights(path):
    module = torch.nn.ParameterList([torch.zeros(2)])
    train(
        module, lambda step: (module[0] - 1).square().sum(), steps=3, learning_rate=0.1, checkpoint=path, progress=False
    )
    return module[0].detach()


def planned_errors(path):
    filter = pkf.RecursivePerceptualFilter(oscillator(), horizon=8)
    filter.load_plan(path)
    return filter.expected_mse(8)


FRAMES = torch.linspace(0, 400, 3 * 3 * 16 * 16).sin().view(3, 3, 16, 16) / 4 + 0.5
USES = {
    "texture": lambda path: DynamicTexture.load(path).decode(torch.ones(2)),
    "restorer": lambda path: Restorer.load(path, scale=2)(FRAMES),
    "fast-restorer": lambda path: Restorer.load(path)(FRAMES),
    "scene": lambda path: Restorer.load(FILES / "restorer-1.safetensors", scene=Scene.load(path))(
        FRAMES * torch.nan, noise=FRAMES[:, :1] - 0.5
    ),
    "plan": planned_errors,
    "checkpoint": resumed_weights,
}


@pytest.mark.filterwarnings("ignore:.*finished training")
@pytest.mark.parametrize("kind", USES)
def test_a_file_of_format_1_gives_what_it_gave(kind):
    assert_near(USES[kind](FILES / f"{kind}-1.safetensors"), load_file(FILES / "expected-1.safetensors")[kind], 1e-3)


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(items)}" for name, items in interface().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
