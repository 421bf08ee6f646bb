"""Seeded random choices for generated clips."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pkf_torch.runtime.transfers import CPU

Choice = TypeVar("Choice")


class Sampler:
    """One seed for both the choices and the arrays of a random clip."""

    def __init__(self, *seed: int, device: torch.device = CPU, codec_workers: Executor | None = None) -> None:
        """The arrays are made on `device`. Codecs run in the `codec_workers`, if there are any."""
        self.device = device
        self.codec_workers = codec_workers
        self.numbers = np.random.default_rng(seed)
        self.generator = torch.Generator(device).manual_seed(int(self.numbers.integers(2**62)))

    def chance(self, probability: float) -> bool:
        return self.numbers.random() < probability

    def index(self, low: int, high: int) -> int:
        return int(self.numbers.integers(low, high))

    def uniform(self, low: float, high: float) -> float:
        return float(self.numbers.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device)

    def choice(self, weights: Mapping[Choice, float]) -> Choice:
        shares = np.array(list(weights.values()), dtype=float)
        return list(weights)[self.numbers.choice(len(shares), p=shares / shares.sum())]
