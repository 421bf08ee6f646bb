"""What a restoration found and did, in words."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pkf_torch.ops.imaging import block_means
from pkf_torch.runtime.transfers import upload
from pkf_torch.video.restorer import Restorer
from pkf_torch.video.stages.picture import Findings

# On the 0-255 scale: damage below this level is not named, and a change below that one cannot be seen.
_FAINT = 1.5
_UNSEEN = 0.7
# Every so many rows are enough to measure the change.
_SAMPLED_ROWS = 7
_MOST_ADVISED_STRENGTH = 4


@dataclass
class Summary:
    """The output's frames, the runs of them that were invented, and sums over the others, on the 0-255 scale."""

    frames: int = 0
    invented: list[range] = field(default_factory=list)
    measured: int = 0
    compared: int = 0
    marks: dict[str, float] = field(default_factory=dict)  # of each kind that was looked for, in the mean picture
    # These stay on the frames' device, so that no frame waits for them. The first is each finding's sum.
    found: Tensor | float = 0.0
    level_range: tuple[Tensor, Tensor] | None = None
    squared_change: Tensor | float = 0.0

    def add_frame(self, *, invented: bool) -> None:
        if invented:
            goes_on = bool(self.invented) and self.invented[-1].stop == self.frames
            self.invented.append(range(self.invented.pop().start if goes_on else self.frames, self.frames + 1))
        self.frames += 1

    def add_findings(self, findings: Findings) -> None:
        levels = 255 * torch.stack(findings)
        least, most = self.level_range or (levels[0], levels[0])
        self.measured += 1
        self.found = self.found + levels
        self.level_range = (least.minimum(levels[0]), most.maximum(levels[0]))

    def add_change(self, before: Tensor, after: Tensor) -> None:
        scale = after.shape[-1] // before.shape[-1]
        after = after if scale == 1 else block_means(after, scale)
        change = after[:, ::_SAMPLED_ROWS] - upload(before[:, ::_SAMPLED_ROWS], after.device)
        self.compared += 1
        self.squared_change = self.squared_change + 255**2 * change.square().mean()

    @property
    def change(self) -> float:
        """The RMS of what was done to the pictures."""
        return math.sqrt(float(self.squared_change) / max(self.compared, 1))

    def in_words(self, restorer: Restorer, *, fills: bool = False) -> str:
        """`fills` says that it did more than clean."""
        if not self.frames:
            return "no frames were left to restore."
        found = Findings(*torch.as_tensor(self.found).cpu().expand(len(Findings._fields)) / max(self.measured, 1))
        least, most = map(float, self.level_range or (0, 0))
        level = (
            f"{found.noise:.1f} (estimated)" if restorer.sigma is None else f"{255 * restorer.sigma:g} of 255 (given)"
        )
        if most > 1.3 * least + 1:
            level += f", from {least:.1f} to {most:.1f}"
        words = f"{self.frames} frame{'s' * (self.frames != 1)}"
        words += f", noise level {level}."
        if restorer.sigma is None:
            words += f" It found {_kinds(found)}."
        if self.marks:
            counts = " and ".join(_counted(*entry) for entry in self.marks.items())
            words += f" It took out {counts}{' a picture, on average' * any(self.marks.values())}."
        words += f" It changed the picture by {self.change:.1f} levels of 255 (RMS)."
        only_cleaning = (
            restorer.scale == 1 and not restorer.blur and not (self.invented or fills or any(self.marks.values()))
        )
        if self.change < _UNSEEN and restorer.strength and only_cleaning:
            words += f" That is almost nothing: if you see damage, try {_advice(restorer.strength, restorer.sigma)}."
        return words


def _counted(kind: str, count: float) -> str:
    if not count:
        return f"no {kind}"
    return f"{count:.0f} {kind}" if count >= 10 else f"{count:#.2g} {kind}"


def _advice(strength: float, sigma: float | None) -> str:
    """Settings that do more than those that were tried."""
    ideas = []
    if strength < _MOST_ADVISED_STRENGTH:
        ideas.append(f"--strength {max(2 * strength, 1):g}")
    ideas.append(f"--sigma {max(round(2 * 255 * (sigma or 0)), 5)}")
    return f"{', '.join(ideas)} or `pkf fit --kind restorer`"


def _kinds(found: Findings) -> str:
    kinds = []
    if found.noise >= _FAINT:
        coarse = found.coarse_luma > 3 * found.fine_luma
        kind = "coarse grain or blotches" if coarse and found.compression < _FAINT else "noise"
        kinds.append(kind + (", mostly in the colours" if found.coarse_chroma > 1.5 * found.coarse_luma else ""))
    if found.compression >= _FAINT:
        kinds.append(f"compression damage of level {found.compression:.1f}")
    return ", and ".join(kinds) or "little damage"
