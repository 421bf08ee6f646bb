"""How the package's modules may depend on each other, and on other packages."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pkf_torch

PACKAGE = Path(pkf_torch.__file__).parent
# Within a package, each may import only from those before it.
LAYERS = {
    "pkf_torch": (
        "errors runtime linalg native storage statespace filters ops "
        "metrics learning estimators benchmark video export cli"
    ),
    "pkf_torch.video": (
        "motion scene enhancer stages deinterlacer retimer files cadence clips examples models chains restorer "
        "consistency stabiliser texture degradations panels overlap pipeline jobs training demo"
    ),
}
# Those of a named tuple, a tensor's count of changes in place, and torch's operators on lists, with no other names.
PUBLIC = ("_replace", "_asdict", "_fields", "_make", "_version", "_foreach_copy_", "_foreach_mul")


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        yield name, ast.parse(path.read_text("utf-8"))


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    layers = LAYERS[package].split()

    def layer(name):
        return name.removeprefix(f"{package}.").split(".")[0]

    for name, tree in modules():
        if name.startswith(f"{package}.") and not layer(name).startswith("__"):
            used = {layer(other) for other in imports(tree) if other.startswith(f"{package}.")} - {"__version__"}
            assert used <= set(layers[: layers.index(layer(name)) + 1]), name


def test_only_the_files_package_imports_av():
    users = [name for name, tree in modules() if any(other.split(".")[0] == "av" for other in imports(tree))]
    assert users
    assert [name for name in users if not name.startswith("pkf_torch.video.files.")] == []


def test_nothing_reaches_into_another_objects_private_parts():
    def is_private(name):
        return name.startswith("_") and not name.startswith("__") and name not in PUBLIC

    found = [
        f"{name}: {ast.unparse(node)}"
        for name, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and is_private(node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    found += [
        f"{name}: {other}" for name, tree in modules() for other in imports(tree) if is_private(other.split(".")[-1])
    ]
    assert found == []


NOT_NEEDED = "av PIL imageio matplotlib ptwt pywt skimage sklearn torchvision huggingface_hub"


def run_without(packages, script, *arguments):
    start = f"import sys; sys.modules.update(dict.fromkeys({packages.split()})); import torch; torch.set_num_threads(1)"
    result = subprocess.run([sys.executable, "-c", start + script, *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_restorer_and_the_tensor_degradations_need_few_packages():
    script = """
from pkf_torch.video import Blur, Compose, Downsample, DropFrames, Luma, Mask, Noise, Restorer, Scene
damage = Compose(Blur(1), Downsample(2), Luma(), Noise(0.1), Mask(torch.eye(16)), DropFrames([1]))
print(Restorer.pretrained(scale=2, blur=1, fill_gaps=True)(damage(torch.rand(3, 3, 32, 32))).shape)
"""
    assert run_without(f"{NOT_NEEDED} scipy", script).strip() == "torch.Size([3, 1, 32, 32])"


def test_the_check_of_a_device_needs_few_too(tmp_path):
    path = Path(__file__).parents[1] / "eval/gpu.py"
    script = f"; import runpy; runpy.run_path({str(path)!r}, run_name='__main__')"
    run_without(NOT_NEEDED, script, "--small", "-o", tmp_path / "table.md")
    assert "| Restorer, replayed | 3 × 3 × 32 × 48 |" in (tmp_path / "table.md").read_text("utf-8")
