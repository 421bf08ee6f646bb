"""How near an estimate is to true latents, in value and in law."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from pkf_torch.metrics.gaussian import perception_distances


class Scorer(NamedTuple):
    """`mean` is that of the fitted latents. `variance` is the latents' own in all the data: the unit of error."""

    truth: Tensor
    mean: Tensor
    variance: float
    gap: range

    def errors(self, estimate: Tensor) -> Tensor:
        """At each step."""
        return (estimate - self.truth).square().flatten(2).mean((0, 2)) / self.variance

    def scores(self, estimate: Tensor) -> dict[str, Any]:
        errors = self.errors(estimate)
        perception = perception_distances(estimate, self.truth)
        scores = {
            "error": float(errors.mean()),
            "distance": math.hypot(*perception.values()) / math.sqrt(len(perception)),
            "variance": _energy_ratio(estimate - self.mean, self.truth - self.mean),
            "motion": _motion_ratio(estimate, self.truth),
        }
        if self.gap:
            steps = slice(self.gap.start - 1, self.gap.stop)
            scores["gap_error"] = float(errors[self.gap.start : self.gap.stop].mean())
            scores["gap_motion"] = _motion_ratio(estimate[:, steps], self.truth[:, steps])
        return {**for_json(scores), "perception": for_json(perception)}


def for_json(scores: dict[str, float]) -> dict[str, float | None]:
    """With None for a score that is not defined, since JSON has no NaN."""
    return {name: score if math.isfinite(score) else None for name, score in scores.items()}


def ranking(rows: list[dict[str, Any]]) -> dict[str, list[str]]:
    """The rows' names, best first, by error and by distance."""

    def by(score: str) -> list[str]:
        scored = [row for row in rows if row[score] is not None]
        return [row["filter"] for row in sorted(scored, key=lambda row: row[score])]

    return {"error": by("error"), "distance": by("distance")}


def _energy_ratio(values: Tensor, truth: Tensor) -> float:
    return float(values.square().mean() / truth.square().mean())


def _motion_ratio(estimate: Tensor, truth: Tensor) -> float:
    return _energy_ratio(estimate.diff(dim=1), truth.diff(dim=1))
