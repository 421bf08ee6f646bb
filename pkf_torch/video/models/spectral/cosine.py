"""Cosine tiles, no motion, and chroma filtered only at a quarter of the size.

The transform is orthogonal and nothing is moved, so each frame's spectra are the next one's prediction as they stand.
Variances are in units of the noise's.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pkf_torch import native
from pkf_torch.errors import InputError
from pkf_torch.ops.imaging import GREY, downsample, pad_to_multiple, quadruple_across, quadruple_down
from pkf_torch.ops.tiles import TileTransform, at_tiles, cosine_tiles
from pkf_torch.video.models.spectral.blocks import BlockEstimator
from pkf_torch.video.models.spectral.damage import DamageEstimator
from pkf_torch.video.models.spectral.network import Belief, Network, TileStates, sharpened, smooth_backdrop
from pkf_torch.video.models.spectral.profile import ProfileLayout
from pkf_torch.video.models.spectral.tile_layers import (
    POOLING_PACE,
    SOFTENING,
    Pooling,
    Readout,
    TileEncoder,
    readout_arguments,
)
from pkf_torch.video.models.spectral.update import Evidence, Update, kalman_step


class CosineState(NamedTuple):
    estimate: Tensor
    error_var: Tensor
    memory: Tensor


class CosineStage(nn.Module):
    """The Kalman filter x = a x + q, y = x + r on each coefficient of luma, or of all three opponent colours."""

    noise_bands: Tensor

    def __init__(self, layout: ProfileLayout, *, tile: int, channels: int, scale: int, bands: int, width: int) -> None:
        super().__init__()
        self.layout = layout
        self.tiles = cosine_tiles(tile)
        weights = [layout.weights(self.tiles.radius / scale, chroma=channel > 0) for channel in range(channels)]
        # Shrinking by `scale` divides the noise variance by its square.
        self.register_buffer("noise_bands", torch.stack(weights, 1).flatten(0, 1) * scale**2, persistent=False)
        # Chroma is placed far from luma, so that at first no band pools both.
        apart = 9.0 * (torch.arange(channels) > 0).repeat(self.tiles.count)[:, None]
        places = torch.cat([self.tiles.frequencies.repeat_interleave(channels, 0), apart], 1)
        self.pooling = Pooling(places, 3, bands)
        self.summariser = TileEncoder(3 * bands + layout.tile_inputs, width, reach=1)
        self.process = Readout(width, len(places), (0.7, 0.7), -3.0)
        self.decay = Readout(width, len(places), (-0.5, 0.5), 2.5)

    def forward(
        self,
        observation: Tensor,
        brightness: Tensor,
        profile: Tensor,
        state: CosineState | None,
        *,
        perceptual: bool = False,
    ) -> tuple[Tensor, CosineState, Update]:
        """Returns the estimate, the next state, and the update, of which only the `perceptual` filter needs all."""
        spectra = self.tiles.analyse(observation)
        y = spectra.flatten(0, 2)
        x, error_var, memory = state or (torch.zeros_like(y), torch.ones_like(y), None)
        if x.shape != y.shape:
            raise InputError("the state does not fit these frames: start a new stream with initial_state().")
        band_precision, inputs = self.layout.in_tiles(profile, at_tiles(brightness, *y.shape[2:]))

        def summarise(pooled: list[Tensor]) -> tuple[Tensor, Tensor]:
            return self.summariser(pooled + inputs, y.shape[1:], memory)

        used = (x, error_var, band_precision, memory, *self.parameters())
        count, width = self.process.weight.shape
        can_pool = native.is_supported("cosine_pool", y, pools=self.pooling.logits.shape[1])
        if can_pool and native.is_supported("cosine_update", y, *used, count=count, width=width):
            fused = {
                "observation": y.flatten(1),
                "predicted": x.flatten(1),
                "error_var": error_var.flatten(1),
                "noise_bands": self.noise_bands,
                "band_precision": band_precision,
                "softening": SOFTENING,
            }
            pooled = native.call("cosine_pool", **fused, logits=self.pooling.logits, pace=POOLING_PACE)
            summary, memory = summarise([pooled])
            estimate, update = self._stepped_natively(fused, summary, y.shape, perceptual)
        else:
            precision = (self.noise_bands @ band_precision).view_as(y)
            energies = [torch.addcmul(y.new_full((), SOFTENING), values * precision, values) for values in (y - x, y)]
            summary, memory = summarise(self.pooling([*energies, error_var]))
            # Each channel has gains of its own, so it counts as further coefficients.
            evidence = Evidence(y[:, None, None], x[:, None, None], error_var, [energy.log() for energy in energies])
            estimate, update = kalman_step(evidence, summary, self.process, self.decay)
        after = CosineState(estimate.view_as(y), update.gain, memory)
        return self.tiles.synthesise(estimate.view_as(spectra)), after, update

    def _stepped_natively(
        self, evidence: dict[str, Any], summary: Tensor, shape: torch.Size, perceptual: bool
    ) -> tuple[Tensor, Update]:
        readouts = readout_arguments(process=self.process, decay=self.decay)
        kinds = 5 if perceptual else 2
        results = native.call("cosine_update", **evidence, summary=summary, **readouts, kinds=kinds)
        estimate, gain, *others = results.view(kinds, *shape)
        change, prior_var, strength = others or [gain[:0]] * 3
        return estimate, Update(change[:, None, None], gain, gain, prior_var, summary, strength)


class CosineNetwork(Network):
    """Its estimate is in RGB. Chroma finer than the coarse stage's passes through one gain per tile."""

    alignment = 8
    band_pixels = 2**22

    def __init__(self, *, width: int, bands: int, noise: BlockEstimator | None = None) -> None:
        super().__init__(noise or DamageEstimator(260, 48, sparsity=True))
        self.coarse = CosineStage(self.noise.layout, tile=8, channels=3, scale=4, bands=2 * bands, width=width)
        self.fine = CosineStage(self.noise.layout, tile=16, channels=1, scale=1, bands=bands, width=width)
        self.passing = nn.Linear(width, 1)

    def _update(self, frame: Tensor, profile: Tensor, belief: Belief | None) -> Belief:
        estimate, states, _ = self._filter(frame, profile, TileStates() if belief is None else belief.stages[0])
        return Belief(estimate, (states,))

    def _filter(
        self, frame: Tensor, profile: Tensor, states: TileStates, *, perceptual: bool = False
    ) -> tuple[Tensor, TileStates, Update]:
        coarse, fine = states
        height, width = frame.shape[2:]
        small = self.to_opponent(pad_to_multiple(downsample(frame, 4), self.coarse.tiles.stride))
        backdrop = smooth_backdrop(small)
        detail, coarse, update = self.coarse(small - backdrop, backdrop[:, :1] * GREY, profile, coarse)
        share = self.passing(update.summary.T).sigmoid().view(update.gain.shape[1:])
        share = at_tiles(share[:, None], height // 8 + 1, width // 8 + 1)[:, 0]
        small = (backdrop + detail)[..., : height // 4, : width // 4]
        wide = quadruple_across(sharpened(self.from_opponent(small))).contiguous()
        observation = grey_rest(frame, wide)
        detail, fine, update = self.fine(
            observation, downsample(small[:, :1], 2) * GREY, profile, fine, perceptual=perceptual
        )
        estimate = recombined(frame, wide, observation, detail, share, self.fine.tiles)
        return estimate, TileStates(coarse, fine), update


def grey_rest(frame: Tensor, wide: Tensor) -> Tensor:
    """The luma of what the frame has beyond a backdrop, which is `wide` at four times the height."""
    if native.is_supported("grey_rest", frame, wide):
        return native.call("grey_rest", frames=frame, wide=wide, grey=GREY)
    return (frame.sum(1, keepdim=True) - quadruple_down(wide.sum(1, keepdim=True))).mul_(GREY)


def recombined(
    frame: Tensor, wide: Tensor, observation: Tensor, detail: Tensor, share: Tensor, tiles: TileTransform
) -> Tensor:
    """The backdrop, the filtered `detail` in place of the luma's `observation`, and each tile's `share` of chroma."""
    planes = {"frames": frame, "wide": wide, "observation": observation, "detail": detail}
    if native.is_supported("recombined", *planes.values(), share):
        return native.call("recombined", **planes, shares=tiles.spread_across(share), rising=tiles.rising, grey=GREY)
    share = tiles.spread(share)
    passed = torch.lerp(quadruple_down(wide), frame, share)
    return passed.add_(torch.addcmul(detail, share, observation, value=-1), alpha=GREY)
