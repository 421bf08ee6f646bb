"""Timing the filters on latent sequences."""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pkf_torch.benchmark.operations import Operations
from pkf_torch.errors import InputError
from pkf_torch.filters import KalmanFilter, KalmanSmoother, PerceptualKalmanFilter, RecursivePerceptualFilter, TicFilter
from pkf_torch.statespace.examples import random_model
from pkf_torch.statespace.model import LinearGaussianModel

# 4 GB of float32, in the observations or in the estimates.
MOST_VALUES = 2**30


class Size(NamedTuple):
    states: int
    sensors: int
    batch: int
    steps: int


class Peak(NamedTuple):
    """What a device does at best, each second: operations in a matrix product, and bytes read and written in a copy."""

    product_rate: float
    copy_rate: float


class Kind(NamedTuple):
    """How to make a filter, and the least multiply-adds per step in its planned form, given n and m."""

    make: Callable[[LinearGaussianModel, int], Any]
    products: Callable[[int, int], int]


KINDS = {
    "kalman": Kind(lambda model, steps: KalmanFilter(model), lambda n, m: n * m + n * n),
    "tic": Kind(lambda model, steps: TicFilter(model), lambda n, m: n * m + 2 * n * n),
    "pkf": Kind(lambda model, steps: PerceptualKalmanFilter(model, horizon=steps), lambda n, m: n * m + 4 * n * n),
    "recursive": Kind(lambda model, steps: RecursivePerceptualFilter(model), lambda n, m: n * m + 9 * n * n),
    "smoother": Kind(lambda model, steps: KalmanSmoother(model), lambda n, m: n * m + 3 * n * n),
}


def seconds(work: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    """The least time of `repeats` calls. CUDA works in the background, so the clock waits for it at both ends."""

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    times = []
    for _ in range(repeats):
        started = now()
        work()
        times.append(now() - started)
    return min(times)


def product_rate(device: torch.device) -> float:
    """Floating-point operations per second in a large float32 matrix product."""
    side = 1536 if device.type == "cpu" else 8192
    matrix = torch.randn(side, side, device=device)
    return 2 * side**3 / seconds(lambda: matrix @ matrix, device, 6)


def copy_rate(device: torch.device) -> float:
    """Bytes read and written per second in a copy that is larger than the caches."""
    source, target = torch.zeros(2, 2**24 if device.type == "cpu" else 2**26, device=device)
    return 2 * source.nbytes / seconds(lambda: target.copy_(source), device, 6)


def device_name(device: torch.device) -> str:
    """A GPU's model, or else the kind of device."""
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def launches(work: Callable[[], object], device: torch.device) -> int:
    """The kernels and copies that `work` starts on a GPU. Elsewhere, its operators that compute or copy."""
    if device.type == "cuda":
        # One operator may start many kernels, and Triton's are no operators.
        with torch.autograd.profiler.profile(use_device="cuda", use_kineto=True) as profile:
            work()
        results: Any = profile.kineto_results
        return sum(event.device_type() == torch.autograd.DeviceType.CUDA for event in results.events())
    with Operations() as operations:
        work()
    return operations.launches


def peak_bytes(work: Callable[[], object], device: torch.device) -> int:
    """The most memory that torch holds during `work`, beyond what it held before."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    with torch.autograd.profiler.profile(profile_memory=True, use_kineto=True) as profile:
        work()
    results: Any = profile.kineto_results
    changes = sorted((event.start_ns(), event.nbytes()) for event in results.events() if event.name() == "[memory]")
    return max(itertools.accumulate(change for _, change in changes), default=0)


def make_problem(size: Size, device: torch.device, seed: int) -> tuple[LinearGaussianModel, Tensor]:
    if size.batch * size.steps * max(size.states, size.sensors) > MOST_VALUES or size.states * max(size[:2]) > 2**24:
        raise InputError(f"the size {','.join(map(str, size))} would take too much memory: choose a smaller one.")
    generator = torch.Generator().manual_seed(seed)
    model = random_model(size.states, size.sensors, generator=generator)
    return model.to(device), model.sample(size.steps, (size.batch,), generator=generator)[1].to(device)


@torch.no_grad()
def measure(name: str, model: LinearGaussianModel, y: Tensor, peak: Peak, repeats: int) -> dict[str, float]:
    """Planning is what a new filter's first call takes beyond a later one.

    `peak_share` is the least time that the device would need, for the products or to read y and write the estimates,
    over the time taken.
    """
    kind, (batch, steps, sensors) = KINDS[name], y.shape
    # Libraries set themselves up on first use.
    KINDS["pkf"].make(model, 2)(y[:, :2])
    filter = kind.make(model, steps)
    first = seconds(lambda: filter(y), y.device)
    running = seconds(lambda: filter(y), y.device, repeats)
    product_seconds = 2 * kind.products(model.state_size, sensors) * batch * steps / peak.product_rate
    copy_seconds = (sensors + model.state_size) * batch * steps * y.itemsize / peak.copy_rate
    return {
        "planning_seconds": max(first - running, 0),
        "running_seconds": running,
        "peak_megabytes": peak_bytes(lambda: filter(y), y.device) / 1e6,
        "launches": launches(lambda: filter(y), y.device),
        "product_rate_share": product_seconds / running,
        "peak_share": max(product_seconds, copy_seconds) / running,
    }
