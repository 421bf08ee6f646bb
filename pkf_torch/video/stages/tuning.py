"""The options that may change while a stream runs."""

from dataclasses import dataclass

from pkf_torch.filters.missing import Missing, checked_missing
from pkf_torch.statespace.checks import as_share


@dataclass
class Tuning:
    """The options that may change between calls. The stages of one restorer share one of these."""

    realism: float = 1.0
    sigma: float | None = None
    strength: float = 1.0
    chroma_strength: float = 1.0
    missing: Missing = "detect"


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
    def missing(self) -> Missing:
        return self._tuning.missing

    @missing.setter
    def missing(self, value: Missing) -> None:
        self._tuning.missing = checked_missing(value)
