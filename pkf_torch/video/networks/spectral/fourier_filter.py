"""The Kalman filter on the Fourier tiles of one scale of the picture.

Variances are in units of the noise's, so R = 1 unless it is read out for each tile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch import native
from pkf_torch.ops.imaging import blur, downsample
from pkf_torch.ops.tiles import at_tiles, fourier_tiles
from pkf_torch.video.networks.profile import BANDS, ProfileLayout
from pkf_torch.video.networks.spectral.fourier_steps import NativeSpectrumStep, SpectrumFilter, SpectrumStep
from pkf_torch.video.networks.spectral.layers import SOFTENING, Readout, TileEncoder
from pkf_torch.video.networks.spectral.update import Update


class StageState(NamedTuple):
    luma_error: Tensor
    chroma_error: Tensor
    memory: Tensor


class KalmanStage(nn.Module):
    """Filters pictures in opponent colours, given as their difference from a smoother estimate.

    Chroma is filtered up to `chroma_reach` cycles per tile. What is finer passes through one gain per tile.
    With `local`, each tile has an observation variance of its own. `clues` counts further inputs to the network.
    """

    def __init__(
        self,
        layout: ProfileLayout,
        *,
        tile: int,
        chroma_reach: int,
        scale: int,
        bands: int,
        width: int,
        local: bool = False,
        clues: int = 0,
    ) -> None:
        super().__init__()
        self.layout = layout
        luma = fourier_tiles(tile, tile // 2)
        chroma = fourier_tiles(tile, chroma_reach)
        self.luma = SpectrumFilter(luma, layout, chroma=False, scale=scale, bands=bands, width=width, local=local)
        self.chroma = SpectrumFilter(
            chroma, layout, chroma=True, scale=scale, bands=bands // 3, width=width, local=local
        )
        self.passing = Readout(width, 1, (2.0,), -4.0) if chroma_reach < tile // 2 else None
        inputs = self.luma.inputs + self.chroma.inputs + layout.tile_inputs + clues + bool(self.passing)
        self.summariser = TileEncoder(inputs, width, reach=2)

    def forward(
        self,
        observation: Tensor,
        predicted: Tensor,
        brightness: Tensor,
        profile: Tensor,
        state: StageState | None,
        clues: Sequence[Tensor] = (),
        *,
        perceptual: bool = False,
    ) -> tuple[Tensor, StageState, Update]:
        """Returns the estimate, the next state, and the luma's update, which is whole only if `perceptual`.

        Each clue is a smooth picture.
        """
        luma_error, chroma_error, memory = state or (None, None, None)
        rows, columns = (side // self.luma.tiles.stride + 1 for side in observation.shape[2:])
        grid = torch.Size((len(observation), rows, columns))
        precision, noise_inputs = self.layout.in_tiles(profile, at_tiles(brightness, rows, columns))
        used = (predicted, precision, *clues, luma_error, chroma_error, memory, *self.parameters())
        start = NativeSpectrumStep if self._runs_natively(observation, *used) else SpectrumStep
        luma = start(self.luma, observation[:, :1], predicted[:, :1], precision, luma_error)
        chroma = start(self.chroma, observation[:, 1:], predicted[:, 1:], precision, chroma_error)
        inputs = luma.inputs + chroma.inputs + noise_inputs
        inputs += [at_tiles(clue, rows, columns).view(1, -1) for clue in clues]
        if self.passing:
            inputs.append(
                (self._fine_energy(observation[:, 1:], rows, columns) * precision[BANDS - 1 : BANDS] + SOFTENING).log()
            )
        summary, memory = self.summariser(inputs, grid, memory)

        share = self.passing(summary, inputs[-1:]).sigmoid().view(grid) if self.passing else None
        grey, update = luma.finish(summary, perceptual=perceptual)
        colours, chroma_update = chroma.finish(summary, share)
        if share is not None:
            colours = torch.addcmul(colours, self.luma.tiles.spread(share), observation[:, 1:])
        picture = torch.cat([grey, colours], 1)
        return picture, StageState(update.error_var, chroma_update.error_var, memory), update

    def _runs_natively(self, observation: Tensor, *others: Tensor | None) -> bool:
        sizes = self.luma.tiles.sizes | {"height": observation.shape[2], "width": observation.shape[3]}
        pools = native.is_supported("fourier_pool", observation, **sizes, pools=self.luma.pooling.logits.shape[1])
        return pools and native.is_supported("fourier_update", observation, *others, features=self.summariser.width)

    def _fine_energy(self, chroma: Tensor, rows: int, columns: int) -> Tensor:
        """The variance of chroma from one pixel to the next, in each tile: (1, tiles)."""
        diagonal = chroma[..., ::2, ::2] - chroma[..., 1::2, 1::2]
        level = downsample(diagonal.square(), self.luma.tiles.stride // 2).mean(1, keepdim=True) / 2
        return at_tiles(blur(level), rows, columns).view(1, -1)
