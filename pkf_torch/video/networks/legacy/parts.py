"""The networks of formats 1 and 2, which have realism of their own."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.imaging import blur
from pkf_torch.ops.tiles import at_tiles
from pkf_torch.video.networks.blocks import BLOCK, RINGS, BlockEstimator
from pkf_torch.video.networks.damage import DamageEstimator
from pkf_torch.video.networks.legacy.realism import GrainStage, PerceptualStage
from pkf_torch.video.networks.network import Belief, TileStates
from pkf_torch.video.networks.profile import BANDS, BRIGHTNESSES, CODEC, FLOOR, ProfileLayout, hats, noise_level
from pkf_torch.video.networks.spectral.cosine import CosineNetwork
from pkf_torch.video.networks.spectral.fourier import FourierNetwork
from pkf_torch.video.networks.spectral.fourier_filter import KalmanStage
from pkf_torch.video.networks.spectral.two_scales import MOTION, TwoScaleNetwork
from pkf_torch.video.networks.spectral.update import Update
from pkf_torch.video.networks.upscaler import SingleFrameUpscaler


class NoiseLayout(ProfileLayout):
    """Three bands of luma and three of chroma, and no codec."""

    count = BANDS
    columns = BANDS + 1
    tile_inputs = BANDS + 2
    chroma_columns = (3, 4, 5)

    def weights(self, radius: Tensor, *, chroma: bool) -> Tensor:
        weights = hats(radius, 0.1, 0.54, BANDS // 2)
        absent = torch.zeros_like(weights)
        return torch.cat([absent, weights] if chroma else [weights, absent], -1)

    def clipped_level(self, profile: Tensor) -> Tensor:
        return (profile[:, :, -1] / 2).exp()

    def white(self, log_var: Tensor) -> Tensor:
        return log_var[:, None, None].expand(-1, BRIGHTNESSES, self.columns)

    def _compression(self, levels: Tensor) -> Tensor:
        return torch.zeros_like(levels[:, 0])


class NoiseEstimator(BlockEstimator):
    layout = NoiseLayout()

    def __init__(self, most_blocks: int) -> None:
        super().__init__(most_blocks)
        self.network = nn.Sequential(
            nn.Linear(4 * RINGS + 5, 48), nn.SiLU(), nn.Linear(48, 48), nn.SiLU(), nn.Linear(48, BANDS + 2)
        )

    def _guess(
        self, frame: Tensor, blocks: Tensor, last: Tensor | None, moved: Tensor | None, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        change = blocks if last is None else (blocks - last) / math.sqrt(2)
        levels = (torch.stack([blocks, change], 2).square() @ self.rings + FLOOR).log().flatten(2)
        # Working relative to the finest luma rings makes the guess follow any noise level.
        anchor = levels[..., RINGS - 3 : RINGS].mean(-1, keepdim=True)
        colour = blocks[..., :: BLOCK**2] / BLOCK
        first = torch.full_like(anchor, last is None)
        guess = self.network(torch.cat([(levels - anchor) / 2, anchor / 4 + 2, 2 * colour - 1, first], -1))
        return (8 * torch.tanh(guess[..., :1] / 4)).exp(), anchor + guess[..., 1:]


class FourierNetwork1(TwoScaleNetwork):
    search = MOTION
    assumes_clipping = True

    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(NoiseEstimator(1200))
        layout = self.noise.layout
        self.coarse = KalmanStage(layout, tile=8, chroma_reach=4, scale=4, bands=bands // 2, width=width // 2)
        self.fine = KalmanStage(layout, tile=16, chroma_reach=3, scale=1, bands=bands, width=width)
        self.perceptual = PerceptualStage(self.fine.luma.tiles.count, width)

    def _update(self, frame: Tensor, profile: Tensor, belief: Belief | None, age: Tensor | None) -> Belief:
        states = TileStates() if belief is None else belief.stages[0]
        estimate, moved, update, states = self._filter(
            self.to_opponent(frame), profile, belief, states, perceptual=age is not None
        )
        offset = None
        if age is not None and self.perceptual is not None:
            offset = self.fine.luma.tiles.synthesise(self.perceptual(self._moved_offset(moved), update))
        return Belief(estimate, offset, (states,))


class CosineNetwork1(CosineNetwork):
    skips_repeats = False
    assumes_clipping = True

    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(width=width, bands=bands, noise=NoiseEstimator(500))
        self.perceptual = PerceptualStage(self.fine.tiles.count, width)


def _is_within_the_noise(frame: Tensor, last: Tensor, profile: Tensor) -> Tensor:
    noise_var = noise_level(profile).square()
    change = (frame.detach() - last).square().flatten(1)
    return (change.amax(1) < noise_var) & (change.mean(1) < 0.02 * noise_var)


class FourierNetwork2(FourierNetwork):
    """It raises the damage's levels by the share `caution`, if a codec has reshaped noise."""

    assumes_clipping = True
    repeat_test = staticmethod(_is_within_the_noise)
    caution: Tensor

    def __init__(self, **sizes: int) -> None:
        super().__init__(**sizes)
        self.noise = DamageEstimator(1200, 96, sparsity=False)
        self.perceptual = GrainStage(self.fine.luma.tiles.radius, sizes["width"])
        self.register_buffer("caution", torch.zeros(()))

    def _assumed(self, profile: Tensor) -> Tensor:
        noise, codec = (profile[:, BRIGHTNESSES // 2, column, None, None] for column in (-1, CODEC))
        # From a half to three quarters of the noise's level, the codec goes from keeping it to reshaping it.
        coded = (4 * ((codec - noise) / 2).exp() - 2).clamp(0, 1)
        noisy = (noise - 2 * math.log(3 / 255)).sigmoid()
        return profile + 2 * (self.caution * coded * noisy).log1p()

    def _offset(
        self, luma: Tensor, moved: Tensor | None, update: Update, profile: Tensor, brightness: Tensor, age: Tensor
    ) -> Tensor:
        assert self.perceptual is not None
        tiles = self.fine.luma.tiles
        change = tiles.analyse(luma - (blur(luma, 4) if moved is None else moved[:, :1]))
        bands, _ = self.noise.layout.in_tiles(profile, at_tiles(brightness, *change.shape[-2:]))
        precision = (self.fine.luma.noise_bands @ bands).view_as(update.gain)
        return tiles.synthesise(self.perceptual(self._moved_offset(moved), change, update, precision, age))


class CosineNetwork2(CosineNetwork):
    repeat_test = staticmethod(_is_within_the_noise)
    assumes_clipping = True

    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(width=width, bands=bands, noise=DamageEstimator(260, 48, sparsity=False))
        self.perceptual = PerceptualStage(self.fine.tiles.count, width)


class Upscaler1(SingleFrameUpscaler):
    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs, side in ((1, 16, 5), (16, 16, 3), (16, 16, 3), (16, 8, 3)):
            layers += [nn.Conv2d(inputs, outputs, side, padding=side // 2, bias=False), nn.LeakyReLU(0.1, inplace=True)]
        self.layers = nn.Sequential(*layers[:-1])

    def _predict(self, pictures: Tensor) -> Tensor:
        luma = pictures[:, :1]
        return self.layers(luma - blur(luma, 2))


class Upscaler2(SingleFrameUpscaler):
    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.entry = nn.Conv2d(3, width, 5, padding=2, bias=False)
        self.blocks = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in range(blocks))
        self.exit = nn.Conv2d(width, 8, 3, padding=1, bias=False)

    def _predict(self, pictures: Tensor) -> Tensor:
        hidden = self.entry((pictures - blur(pictures, 3)).contiguous(memory_format=torch.channels_last))
        for block in self.blocks:
            hidden = block(functional.leaky_relu(hidden, 0.1)).add_(hidden)
        return self.exit(hidden).to(pictures).contiguous() / 4


KINDS: dict[str, Callable[..., nn.Module]] = {
    "fourier-1": FourierNetwork1,
    "cosine-1": CosineNetwork1,
    "fourier-2": FourierNetwork2,
    "cosine-2": CosineNetwork2,
    "upscaler-1": Upscaler1,
    "upscaler-2": Upscaler2,
}
