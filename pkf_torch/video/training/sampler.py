"""Seeded random choices for generated clips."""

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Choice = TypeVar("Choice")


class Sampler:
    """One seed for both the choices and the arrays of a random clip."""

    def __init__(self, *seed: int) -> None:
        self.numbers = np.random.default_rng(seed)
        self.generator = torch.Generator().manual_seed(int(self.numbers.integers(2**62)))

    def chance(self, probability: float) -> bool:
        return self.numbers.random() < probability

    def index(self, low: int, high: int) -> int:
        return int(self.numbers.integers(low, high))

    def uniform(self, low: float, high: float) -> float:
        return float(self.numbers.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator)

    def choice(self, weights: Mapping[Choice, float]) -> Choice:
        shares = np.array(list(weights.values()), dtype=float)
        return list(weights)[self.numbers.choice(len(shares), p=shares / shares.sum())]
