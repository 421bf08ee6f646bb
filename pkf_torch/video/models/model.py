"""What a family of networks gives the restorer."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.video.models.limiter import Limit, Limiter
from pkf_torch.video.stages.stage import Stage
from pkf_torch.video.stages.tuning import Tuning

if TYPE_CHECKING:
    from pkf_torch.video.models.objective import Recipe


class TooLargeError(InputError):
    """The frames do not fit this model on this device. Another model may take them."""


class ModelOptions(NamedTuple):
    """What is asked of a model.

    Attributes:
        lookahead: the later frames that each gains from.
        scale: how many times larger the output is.
        blur: the standard deviation, in pixels, of a Gaussian blur to undo.
        adds_realism: false if an enhancer takes the place of the model's own.
    """

    lookahead: int = 0
    scale: int = 1
    blur: float = 0.0
    adds_realism: bool = True


class AnalysisNeeds(NamedTuple):
    """What a model's stages read in each picture's `Analysis`."""

    repeats: bool = False
    motion: bool = False
    cuts: bool = False


class Model(nn.ModuleDict):
    """A restorer's networks, by the names that their weights have in a file."""

    limiter: Limiter

    # Builds each kind of part. Saved files name these, so what a released kind computes never changes.
    kinds: ClassVar[Mapping[str, Callable[..., nn.Module]]]

    def needs(self, options: ModelOptions) -> AnalysisNeeds:
        raise NotImplementedError

    def stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        """From a damaged picture to the finished one, at the output's size. They borrow the model's networks."""
        raise NotImplementedError

    def enlarging_stages(self, options: ModelOptions, tuning: Tuning) -> list[Stage[Any]]:
        """Those that only sharpen and enlarge, for pictures that are restored already."""
        raise NotImplementedError

    def unused_parts(self, options: ModelOptions) -> list[nn.Module]:
        """Those that serve only other options."""
        raise NotImplementedError

    def use_half_precision(self, device: torch.device) -> None:
        """From now on, compute in 16 bits whatever is quicker so on this device, and loses nothing by it."""
        raise NotImplementedError

    def recipe(self) -> "Recipe":
        """How it is trained. Only this loads what training needs."""
        raise NotImplementedError

    def check_fits(self, size: torch.Size, like: Tensor, options: ModelOptions) -> None:
        """Refuse frames, (*batch, channels, height, width), that are too large for it on the device of `like`."""

    @property
    def _limiter(self) -> Limiter | None:
        return self.limiter if "limiter" in self else None

    def _limits(self, options: ModelOptions) -> list[Stage[Any]]:
        """The last of its stages, if it enlarges and has a limiter."""
        limiter = self._limiter
        return [] if limiter is None or options.scale == 1 else [Limit(limiter, sharpens=options.blur > 0)]
