"""A sensor's noise."""

from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.filters.contract import check_noise
from pkf_torch.ops.frames import checked_sigma
from pkf_torch.runtime.randomness import draw_normal
from pkf_torch.video.degradations.base import Call, Degradation


class Noise(Degradation):
    """Adds Gaussian noise and clips to [0, 1]. `sigma` is its level at mid grey, in the frames' units.

    `shot` is the share of that variance that grows in proportion to brightness, as a sensor's does.
    """

    def __init__(self, sigma: float, *, shot: float = 0.0) -> None:
        super().__init__()
        if not 0 <= shot <= 1:
            raise InputError(f"shot is {shot}: pass a share from 0 to 1.")
        self.sigma = checked_sigma(sigma)
        self.shot = shot

    @property
    def noise_size(self) -> int:
        return 1

    def level(self, brightness: Tensor) -> Tensor:
        """The standard deviation at each brightness, before clipping."""
        return self.sigma * (1 - self.shot + 2 * self.shot * brightness.clamp_min(0)).sqrt()

    def _degrade(self, frames: Tensor, call: Call) -> Tensor:
        check_noise(call.noise, call.generator, frames.shape)
        noise = call.noise
        if noise is None:
            # Drawing frame by frame makes a stream's noise the same however it is cut.
            shape = frames.shape[:-4] + frames.shape[-3:]
            noise = draw_normal(shape, frames, call.generator, times=frames.shape[-4]).movedim(0, -4)
        return (frames + self.level(frames) * noise.to(frames)).clamp(0, 1)
