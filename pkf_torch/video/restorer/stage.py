"""The Kalman and perceptual filters on the tile spectra of one scale of the picture.

Variances are in units of the noise's, so R = 1 and the error variance after an update equals its gain.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch.filters import elementwise
from pkf_torch.video.imaging import blur, shrink
from pkf_torch.video.restorer.dynamics import Pooling, Readout, Summariser
from pkf_torch.video.restorer.noise import BANDS, band_weights, brightness_weights
from pkf_torch.video.restorer.tiles import TileTransform, at_tiles, energy

# Added to energies before their logarithm: far below the noise, they say nothing.
_SOFTENING = 0.3
# The exact perceptual filter keeps every error it ever made on a still background; this lets them fade.
_LEAK = 0.95


class StageState(NamedTuple):
    luma_error: Tensor
    chroma_error: Tensor | None
    memory: Tensor


class Evidence(NamedTuple):
    seen: Tensor
    predicted: Tensor
    error_var: Tensor
    features: list[Tensor]  # the log energies of what is seen, of the prediction and of their difference


class Update(NamedTuple):
    """What the perceptual filter needs from a Kalman step."""

    change: Tensor
    gain: Tensor
    prior_var: Tensor
    summary: Tensor
    features: list[Tensor]


class SpectrumFilter(nn.Module):
    """The Kalman filter x = a x + q, y = x + r on the coefficients of luma, or of both chroma channels together."""

    noise_bands: Tensor

    def __init__(self, tiles: TileTransform, *, chroma: bool, scale: int, bands: int, width: int) -> None:
        super().__init__()
        self.tiles = tiles
        # Shrinking by `scale` divides the noise variance by its square; two channels double the energy.
        weights = band_weights(tiles.radius / scale, chroma=chroma) * scale**2 / (1 + chroma)
        self.register_buffer("noise_bands", weights, persistent=False)
        self.pooling = Pooling(tiles.frequencies, 3, bands)
        self.error_pooling = Pooling(tiles.frequencies, 1, bands // 3)
        self.inputs = 3 * bands + bands // 3
        self.process = Readout(width, tiles.count, (0.7, 0.0, 0.7), -3.0)
        self.decay = Readout(width, tiles.count, (0.0, 0.5, -0.5), 2.5)

    def measure(
        self, seen: Tensor, predicted: Tensor, band_precision: Tensor, error_var: Tensor | None
    ) -> tuple[Evidence, list[Tensor]]:
        """The spectra and their features, and the inputs that they give the network."""
        y, x = self.tiles.analyse(seen), self.tiles.analyse(predicted)
        precision = (self.noise_bands @ band_precision).view(-1, *y.shape[3:])
        if error_var is None:
            error_var = torch.ones_like(precision)
        energies = [
            energy(spectra).mul_(precision).add_(softening)
            for spectra, softening in ((y, _SOFTENING), (x, _SOFTENING / 10), (y - x, _SOFTENING))
        ]
        inputs = self.pooling(energies) + self.error_pooling([error_var])
        return Evidence(y, x, error_var, [value.log() for value in energies]), inputs

    def update(self, evidence: Evidence, summary: Tensor) -> tuple[Tensor, Update]:
        y, x, error_var, features = evidence
        process_var = self.process(summary, features).clamp_(-12, 20).exp2_()
        decay = self.decay(summary, features).sigmoid_()
        prior_var = elementwise.predict_variance(error_var, decay, process_var)
        gain = elementwise.kalman_gain(prior_var, 1.0)
        decay = decay[:, None, None]
        change = torch.addcmul(y, decay, x, value=-1).mul_(gain[:, None, None])
        return torch.addcmul(change, decay, x), Update(change, gain, prior_var, summary, features)


class KalmanStage(nn.Module):
    """Filters pictures in opponent colours, given as their difference from a smoother estimate.

    Chroma is filtered up to `chroma_reach` cycles per tile, if any. What is finer passes through one gain per tile.
    """

    def __init__(self, *, tile: int, chroma_reach: int, scale: int, bands: int, width: int) -> None:
        super().__init__()
        luma, chroma = TileTransform(tile, tile // 2), TileTransform(tile, chroma_reach)
        self.luma = SpectrumFilter(luma, chroma=False, scale=scale, bands=bands, width=width)
        self.chroma = (
            SpectrumFilter(chroma, chroma=True, scale=scale, bands=bands // 3, width=width) if chroma_reach else None
        )
        self.passing = Readout(width, 1, (2.0,), -4.0) if chroma_reach < tile // 2 else None
        chroma_inputs = self.chroma.inputs if self.chroma else 0
        self.summariser = Summariser(self.luma.inputs + chroma_inputs + BANDS + 2 + bool(self.passing), width)

    def forward(
        self, seen: Tensor, predicted: Tensor, brightness: Tensor, profile: Tensor, state: StageState | None
    ) -> tuple[list[Tensor], StageState, Update]:
        """Returns the estimate's luma and chroma, the next state, and the luma's update."""
        luma_error, chroma_error, memory = state or (None, None, None)
        rows, columns = (side // self.luma.tiles.stride + 1 for side in seen.shape[2:])
        brightness = at_tiles(brightness, rows, columns)[:, 0]
        log_noise = (brightness_weights(brightness.flatten(1)) @ profile[..., :BANDS]).flatten(0, 1).T.contiguous()
        precision = (-log_noise).exp()
        luma, inputs = self.luma.measure(seen[:, :1], predicted[:, :1], precision, luma_error)
        if self.chroma:
            chroma, chroma_inputs = self.chroma.measure(seen[:, 1:], predicted[:, 1:], precision, chroma_error)
            inputs += chroma_inputs
        inputs += [log_noise - log_noise[:1], log_noise[:1] / 2 + 3, 4 * brightness.view(1, -1) - 2]
        if self.passing:
            inputs.append((self._fine_energy(seen[:, 1:], rows, columns) * precision[-1:] + _SOFTENING).log())
        summary, memory = self.summariser(inputs, brightness.shape, memory)

        luma_estimate, update = self.luma.update(luma, summary)
        share = self.passing(summary, inputs[-1:]).sigmoid().view(brightness.shape) if self.passing else None
        colours = [] if share is None else [self.luma.tiles.spread(share) * seen[:, 1:]]
        if self.chroma:
            estimate, chroma_update = self.chroma.update(chroma, summary)
            estimate = estimate if share is None else torch.addcmul(estimate, share, chroma.seen, value=-1)
            colours, chroma_error = [*colours, self.chroma.tiles.synthesise(estimate)], chroma_update.gain
        picture = [self.luma.tiles.synthesise(luma_estimate), sum(colours[1:], colours[0])]
        return picture, StageState(update.gain, chroma_error, memory), update

    def _fine_energy(self, chroma: Tensor, rows: int, columns: int) -> Tensor:
        """The variance of chroma from one pixel to the next, in each tile: (1, tiles)."""
        diagonal = chroma[..., ::2, ::2] - chroma[..., 1::2, 1::2]
        level = shrink(diagonal.square(), self.luma.tiles.stride // 2).mean(1, keepdim=True) / 2
        return at_tiles(blur(level), rows, columns).view(1, -1)


class PerceptualStage(nn.Module):
    """Carries the luma offset from the Kalman estimate to the perceptual one.

    The a and Q that give the least error understate how much real footage varies, so this stage predicts its own.
    Q is the update's variance M plus at most the noise's, which leaves clean footage as it is.
    """

    def __init__(self, tiles: TileTransform, width: int) -> None:
        super().__init__()
        self.tiles = tiles
        self.narrow = nn.Linear(width, width // 3)
        self.missing = Readout(width // 3, tiles.count, (0.3,), -4.0)
        self.decay = Readout(width // 3, tiles.count, (0.0,), 1.0)

    def forward(self, offset: Tensor, update: Update) -> Tensor:
        """The last frame's offset, moved with the picture -> this frame's. Both are (batch, 1, height, width)."""
        summary, features = self.narrow(update.summary.T).relu_().T, update.features[1:2]
        change_var = update.gain * update.prior_var
        factor = elementwise.amplification(change_var + self.missing(summary, features).sigmoid_(), change_var)
        decay = self.decay(summary, features).sigmoid_()
        spectra = self.tiles.analyse(_LEAK * offset)
        return self.tiles.synthesise(
            elementwise.advance_offset(spectra, decay[:, None, None], factor[:, None, None], update.change)
        )
