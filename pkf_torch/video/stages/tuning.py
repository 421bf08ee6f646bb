"""The options that may change while a stream runs."""

from dataclasses import dataclass

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.missing import Missing, checked_missing
from pkf_torch.runtime.replay import can_replay_on
from pkf_torch.statespace.checks import as_share

MOST_STRENGTH = 8


@dataclass
class Tuning:
    """The options that may change between calls. The stages of one restorer share one of these."""

    realism: float = 1.0
    sigma: float | None = None
    strength: float = 1.0
    chroma_strength: float = 1.0
    missing: Missing = "detect"

    def may_look(self, like: Tensor) -> bool:
        """Whether a stage may read values on the host, to spare itself work. A GPU gains more from a graph."""
        return self.missing == "detect" and not can_replay_on(like.device)

    @property
    def damage_factors(self) -> tuple[float, float]:
        """How many times what it finds a filter is to take the damage to be, in luma and in chroma.

        A strength below 1 is `Blend`'s work, since a filter would only take the rest for detail.
        """
        return max(self.strength, 1), max(self.strength * self.chroma_strength, 1)


class Tuned:
    """Gives a filter the options of its `Tuning` that all video filters have."""

    _tuning: Tuning

    @property
    def realism(self) -> float:
        """From 0, the estimate of least error, to 1, the one that looks and moves like the real thing."""
        return self._tuning.realism

    @realism.setter
    def realism(self, value: float) -> None:
        self._tuning.realism = as_share("realism", value)

    @property
    def strength(self) -> float:
        """Scales what is taken out. 1 is the filter's own estimate, and 0 takes nothing."""
        return self._tuning.strength

    @strength.setter
    def strength(self, value: float) -> None:
        self._tuning.strength = checked_strength("strength", value)

    @property
    def missing(self) -> Missing:
        return self._tuning.missing

    @missing.setter
    def missing(self, value: Missing) -> None:
        self._tuning.missing = checked_missing(value)


def checked_strength(name: str, value: float) -> float:
    if not 0 <= value <= MOST_STRENGTH:
        raise InputError(f"{name} is {value}: pass 0 to {MOST_STRENGTH}, where 1 is the usual.")
    return float(value)
