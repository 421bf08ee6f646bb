"""The Kalman filter on the Fourier tiles of one scale of the picture.

Variances are in units of the noise's, so R = 1 unless it is read out for each tile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.ops.imaging import blur, downsample
from pkf_torch.ops.tiles import TileTransform, at_tiles, energy, fourier_tiles
from pkf_torch.video.networks.profile import BANDS, ProfileLayout
from pkf_torch.video.networks.spectral.layers import SOFTENING, Pooling, Readout, TileEncoder
from pkf_torch.video.networks.spectral.update import Evidence, Update, kalman_step


class StageState(NamedTuple):
    luma_error: Tensor
    chroma_error: Tensor
    memory: Tensor


class SpectrumFilter(nn.Module):
    """The Kalman filter x = a x + q, y = x + r on the coefficients of luma, or of both chroma channels together."""

    noise_bands: Tensor

    def __init__(
        self,
        tiles: TileTransform,
        layout: ProfileLayout,
        *,
        chroma: bool,
        scale: int,
        bands: int,
        width: int,
        local: bool,
    ) -> None:
        super().__init__()
        self.tiles = tiles
        # Shrinking by `scale` divides the noise variance by its square; two channels double the energy.
        weights = layout.weights(tiles.radius / scale, chroma=chroma) * scale**2 / (1 + chroma)
        self.register_buffer("noise_bands", weights, persistent=False)
        self.pooling = Pooling(tiles.frequencies, 3, bands)
        self.error_pooling = Pooling(tiles.frequencies, 1, bands // 3)
        self.inputs = 3 * bands + bands // 3
        self.process = Readout(width, tiles.count, (0.7, 0.0, 0.7), -3.0)
        self.decay = Readout(width, tiles.count, (0.0, 0.5, -0.5), 2.5)
        self.observation = Readout(width, tiles.count, (0.0,), 0.0) if local else None

    def measure(
        self, observation: Tensor, predicted: Tensor, band_precision: Tensor, error_var: Tensor | None
    ) -> tuple[Evidence, list[Tensor]]:
        """The spectra and their features, and the inputs that they give the network."""
        y, x = self.tiles.analyse(observation), self.tiles.analyse(predicted)
        precision = (self.noise_bands @ band_precision).view(-1, *y.shape[3:])
        if error_var is None:
            error_var = torch.ones_like(precision)
        energies = [
            torch.addcmul(precision.new_full((), softening), energy(spectra), precision)
            for spectra, softening in ((y, SOFTENING), (x, SOFTENING / 10), (y - x, SOFTENING))
        ]
        inputs = self.pooling(energies) + self.error_pooling([error_var])
        return Evidence(y, x, error_var, [value.log() for value in energies]), inputs

    def update(self, evidence: Evidence, summary: Tensor) -> tuple[Tensor, Update]:
        return kalman_step(evidence, summary, self.process, self.decay, self.observation)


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
    ) -> tuple[Tensor, StageState, Update]:
        """Returns the estimate, the next state, and the luma's update. Each clue is a smooth picture."""
        luma_error, chroma_error, memory = state or (None, None, None)
        rows, columns = (side // self.luma.tiles.stride + 1 for side in observation.shape[2:])
        grid = torch.Size((len(observation), rows, columns))
        precision, noise_inputs = self.layout.in_tiles(profile, at_tiles(brightness, rows, columns))
        luma, luma_inputs = self.luma.measure(observation[:, :1], predicted[:, :1], precision, luma_error)
        chroma, chroma_inputs = self.chroma.measure(observation[:, 1:], predicted[:, 1:], precision, chroma_error)
        inputs = luma_inputs + chroma_inputs + noise_inputs
        inputs += [at_tiles(clue, rows, columns).view(1, -1) for clue in clues]
        if self.passing:
            inputs.append(
                (self._fine_energy(observation[:, 1:], rows, columns) * precision[BANDS - 1 : BANDS] + SOFTENING).log()
            )
        summary, memory = self.summariser(inputs, grid, memory)

        luma_estimate, update = self.luma.update(luma, summary)
        chroma_estimate, chroma_update = self.chroma.update(chroma, summary)
        if self.passing:
            share = self.passing(summary, inputs[-1:]).sigmoid().view(grid)
            filtered = self.chroma.tiles.synthesise(torch.addcmul(chroma_estimate, share, chroma.observation, value=-1))
            colours = torch.addcmul(filtered, self.luma.tiles.spread(share), observation[:, 1:])
        else:
            colours = self.chroma.tiles.synthesise(chroma_estimate)
        picture = torch.cat([self.luma.tiles.synthesise(luma_estimate), colours], 1)
        return picture, StageState(update.error_var, chroma_update.error_var, memory), update

    def _fine_energy(self, chroma: Tensor, rows: int, columns: int) -> Tensor:
        """The variance of chroma from one pixel to the next, in each tile: (1, tiles)."""
        diagonal = chroma[..., ::2, ::2] - chroma[..., 1::2, 1::2]
        level = downsample(diagonal.square(), self.luma.tiles.stride // 2).mean(1, keepdim=True) / 2
        return at_tiles(blur(level), rows, columns).view(1, -1)
