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
from pkf_torch.video.models.spectral.fourier_steps import NativeSpectrumStep, SpectrumFilter, SpectrumStep
from pkf_torch.video.models.spectral.profile import BANDS, ProfileLayout
from pkf_torch.video.models.spectral.tile_layers import SOFTENING, Readout, TileEncoder
from pkf_torch.video.models.spectral.update import Update


class StageState(NamedTuple):
    luma_error: Tensor
    chroma_error: Tensor
    memory: Tensor


class KalmanStage(nn.Module):
    """Filters pictures in opponent colours, as their difference from a smoother estimate, the backdrop.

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
        backdrop: Tensor,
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
        observation, predicted, fine_level = self._less_backdrop(observation, predicted, backdrop)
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
        if fine_level is not None:
            level = at_tiles(blur(fine_level), rows, columns).view(1, -1)
            inputs.append((level * precision[BANDS - 1 : BANDS] + SOFTENING).log())
        summary, memory = self.summariser(inputs, grid, memory)

        share = self.passing(summary, inputs[-1:]).sigmoid().view(grid) if self.passing else None
        grey, update = luma.finish(summary, perceptual=perceptual)
        colours, chroma_update = chroma.finish(summary, share)
        picture = self._assembled(grey, colours, share, observation, backdrop)
        return picture, StageState(update.error_var, chroma_update.error_var, memory), update

    def _runs_natively(self, observation: Tensor, *others: Tensor | None) -> bool:
        sizes = self.luma.tiles.sizes | {"height": observation.shape[2], "width": observation.shape[3]}
        pools = native.is_supported("fourier_pool", observation, **sizes, pools=self.luma.pooling.logits.shape[1])
        sizes = self.chroma.tiles.sizes | {"features": self.summariser.width}
        return pools and native.is_supported("fourier_update", observation, *others, **sizes)

    def _less_backdrop(
        self, observation: Tensor, predicted: Tensor, backdrop: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Both pictures, and if fine chroma passes, its variance from one pixel to the next in each quarter tile."""
        if not self.passing:
            return observation - backdrop, predicted - backdrop, None
        block = self.luma.tiles.stride // 2
        pictures = {"observation": observation, "predicted": predicted, "backdrop": backdrop}
        if native.is_supported("less_backdrop", *pictures.values()):
            return native.call("less_backdrop", **pictures, block=block)
        rest = observation - backdrop
        diagonal = rest[:, 1:, ::2, ::2] - rest[:, 1:, 1::2, 1::2]
        return rest, predicted - backdrop, downsample(diagonal.square(), block).mean(1, keepdim=True) / 2

    def _assembled(
        self, grey: Tensor, colours: Tensor, share: Tensor | None, observation: Tensor, backdrop: Tensor
    ) -> Tensor:
        """The whole estimate, with each tile's `share` of the observation's chroma."""
        tiles = self.luma.tiles
        pictures = {"grey": grey, "colours": colours, "observation": observation, "backdrop": backdrop}
        if share is not None:
            if native.is_supported("assemble", share, *pictures.values()):
                return native.call("assemble", **pictures, wide=tiles.spread_across(share), rising=tiles.rising)
            colours = torch.addcmul(colours, tiles.spread(share), observation[:, 1:])
        return torch.cat([grey, colours], 1).add_(backdrop)
