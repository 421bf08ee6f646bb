"""One frame's Kalman step on one set of Fourier tiles, in torch and as kernels.

A step is made from the frame and gives the network its `inputs`. Given the network's summary, `finish` completes it.
"""

import torch
from torch import Tensor, nn

from pkf_torch import native
from pkf_torch.ops.tiles import TileTransform, energy
from pkf_torch.video.models.spectral.profile import ProfileLayout
from pkf_torch.video.models.spectral.tile_layers import POOLING_PACE, SOFTENING, Pooling, Readout, readout_arguments
from pkf_torch.video.models.spectral.update import Evidence, Update, kalman_step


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


class SpectrumStep:
    def __init__(
        self,
        filter: SpectrumFilter,
        observation: Tensor,
        predicted: Tensor,
        band_precision: Tensor,
        error_var: Tensor | None,
    ) -> None:
        y, x = filter.tiles.analyse(observation), filter.tiles.analyse(predicted)
        precision = (filter.noise_bands @ band_precision).view(-1, *y.shape[3:])
        if error_var is None:
            error_var = torch.ones_like(precision)
        energies = [
            torch.addcmul(precision.new_full((), softening), energy(spectra), precision)
            for spectra, softening in ((y, SOFTENING), (x, SOFTENING / 10), (y - x, SOFTENING))
        ]
        self.filter = filter
        self.inputs = filter.pooling(energies) + filter.error_pooling([error_var])
        self.evidence = Evidence(y, x, error_var, [value.log() for value in energies])

    def finish(
        self, summary: Tensor, passed: Tensor | None = None, *, perceptual: bool = False
    ) -> tuple[Tensor, Update]:
        """The estimate's picture, less each tile's share `passed` of the observation, and the update.

        Only for the `perceptual` filter need the update have more than the error's variance and the summary.
        """
        filter = self.filter
        estimate, update = kalman_step(self.evidence, summary, filter.process, filter.decay, filter.observation)
        if passed is not None:
            estimate = torch.addcmul(estimate, passed, self.evidence.observation, value=-1)
        return filter.tiles.synthesise(estimate), update


class NativeSpectrumStep:
    def __init__(
        self,
        filter: SpectrumFilter,
        observation: Tensor,
        predicted: Tensor,
        band_precision: Tensor,
        error_var: Tensor | None,
    ) -> None:
        self.filter = filter
        self.grid = (len(observation), *(side // filter.tiles.stride + 1 for side in observation.shape[2:]))
        self.evidence = {
            "error_var": None if error_var is None else error_var.flatten(1),
            "noise_bands": filter.noise_bands,
            "band_precision": band_precision,
            "softening": SOFTENING,
            **filter.tiles.sizes,
            **dict(zip(("batch", "channels", "height", "width"), observation.shape, strict=True)),
        }
        weights = {"logits": filter.pooling.logits, "error_logits": filter.error_pooling.logits, "pace": POOLING_PACE}
        pictures = {"observation": observation, "predicted": predicted}
        pooled, y, x = native.call("fourier_pool", **pictures, **self.evidence, **weights)
        self.inputs = [pooled]
        self.evidence |= {"y": y, "x": x}

    def finish(
        self, summary: Tensor, passed: Tensor | None = None, *, perceptual: bool = False
    ) -> tuple[Tensor, Update]:
        filter = self.filter
        estimate, error_var, *details = native.call(
            "fourier_update",
            **self.evidence,
            **({} if perceptual else {"change": None, "details": None}),
            summary=summary,
            **readout_arguments(process=filter.process, decay=filter.decay, local=filter.observation),
            passed=None if passed is None else passed.flatten(),
        )
        error_var = error_var.unflatten(-1, self.grid)
        if perceptual:
            change, (gain, prior_var, strength) = (part.unflatten(-1, self.grid) for part in details)
        else:
            change = gain = prior_var = strength = error_var[:0]
        return estimate, Update(change, gain, error_var, prior_var, summary, strength)
