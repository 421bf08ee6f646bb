"""The networks of formats 1 and 2, which have realism of their own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pkf_torch.ops.clipping import unclip
from pkf_torch.ops.imaging import GREY, blur, downsample
from pkf_torch.ops.tiles import at_tiles
from pkf_torch.video.models.legacy.realism import GrainStage, PerceptualStage
from pkf_torch.video.models.spectral.blocks import BLOCK, RINGS, BlockEstimator
from pkf_torch.video.models.spectral.cosine import CosineNetwork
from pkf_torch.video.models.spectral.damage import DamageEstimator
from pkf_torch.video.models.spectral.fourier import FourierNetwork
from pkf_torch.video.models.spectral.fourier_filter import KalmanStage
from pkf_torch.video.models.spectral.network import Belief, Network, TileStates
from pkf_torch.video.models.spectral.profile import BANDS, BRIGHTNESSES, CODEC, FLOOR, ProfileLayout, hats
from pkf_torch.video.models.spectral.two_scales import MOTION, TwoScaleNetwork
from pkf_torch.video.models.spectral.upscaler import LargeFrame, SmallFrame, Upscaler, as_luma, consistent_upsample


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


class PerceptualNetwork(Network):
    """Its belief's estimate has a fourth channel: the offset from its luma to the perceptual estimate's."""

    # Whether it was trained to have repeated frames kept from it.
    skips_repeats = False

    def forward(self, frame: Tensor, profile: Tensor, belief: Belief | None, number: Tensor | None = None) -> Belief:
        """`number` is the frame's, or None if the perceptual filter is not wanted."""

        def update(rows: Tensor, before: Belief | None) -> Belief:
            (estimate, stages), offset = self._with_offset(rows, profile, before, number)
            offset = torch.zeros_like(estimate[:, :1]) if offset is None else offset
            return Belief(torch.cat([estimate, offset], 1), stages)

        return self._in_bands(update, frame, belief)

    def picture(self, belief: Belief) -> Tensor:
        return super().picture(belief._replace(estimate=belief.estimate[:, :3]))

    def unclipped(self, picture: Tensor, frame: Tensor, profile: Tensor) -> Tensor:
        """It takes all noise to have been clipped, even in a frame that goes past black or white."""
        return unclip(picture, self.noise.layout.clipped_level(profile))

    def _with_offset(
        self, frame: Tensor, profile: Tensor, belief: Belief | None, number: Tensor | None
    ) -> tuple[Belief, Tensor | None]:
        raise NotImplementedError


class FourierNetwork1(PerceptualNetwork, TwoScaleNetwork):
    search = MOTION

    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(NoiseEstimator(1200))
        layout = self.noise.layout
        self.coarse = KalmanStage(layout, tile=8, chroma_reach=4, scale=4, bands=bands // 2, width=width // 2)
        self.fine = KalmanStage(layout, tile=16, chroma_reach=3, scale=1, bands=bands, width=width)
        self.perceptual = PerceptualStage(self.fine.luma.tiles.count, width)

    def _with_offset(
        self, frame: Tensor, profile: Tensor, belief: Belief | None, number: Tensor | None
    ) -> tuple[Belief, Tensor | None]:
        states = TileStates() if belief is None else belief.stages[0]
        step = self._filter(self.to_opponent(frame), profile, belief, states, perceptual=number is not None)
        after = Belief(step.estimate, (step.states,))
        if number is None:
            return after, None
        tiles = self.fine.luma.tiles
        moved = None if step.moved is None else tiles.analyse(step.moved[:, 3:])
        return after, tiles.synthesise(self.perceptual(moved, step.update))


class FourierNetwork2(PerceptualNetwork, FourierNetwork):
    """It raises the damage's levels by the share `caution`, if a codec has reshaped noise."""

    skips_repeats = True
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

    def _with_offset(
        self, frame: Tensor, profile: Tensor, belief: Belief | None, number: Tensor | None
    ) -> tuple[Belief, Tensor | None]:
        after, (_, moved, update, _) = self._refined(
            frame, self._assumed(profile), belief, perceptual=number is not None
        )
        if number is None:
            return after, None
        tiles = self.fine.luma.tiles
        luma = after.estimate[:, :1]
        brightness = downsample(downsample(after.stages[0].luma, 4), 2) * GREY
        change = tiles.analyse(luma - (blur(luma, 4) if moved is None else moved[:, :1]))
        bands, _ = self.noise.layout.in_tiles(profile, at_tiles(brightness, *change.shape[-2:]))
        precision = (self.fine.luma.noise_bands @ bands).view_as(update.gain)
        last = None if moved is None else tiles.analyse(moved[:, 3:])
        return after, tiles.synthesise(self.perceptual(last, change, update, precision, number))


class CosineOffset(NamedTuple):
    tiles: TileStates = TileStates()
    spectra: Tensor | None = None

    @property
    def batch_axis(self) -> int:
        return -3


class PerceptualCosineNetwork(PerceptualNetwork, CosineNetwork):
    def __init__(self, noise: BlockEstimator, width: int, bands: int) -> None:
        super().__init__(width=width, bands=bands, noise=noise)
        self.perceptual = PerceptualStage(self.fine.tiles.count, width)

    def _with_offset(
        self, frame: Tensor, profile: Tensor, belief: Belief | None, number: Tensor | None
    ) -> tuple[Belief, Tensor | None]:
        states, spectra = CosineOffset() if belief is None else belief.stages[0]
        estimate, states, update = self._filter(frame, profile, states, perceptual=number is not None)
        spectra = None if number is None else self.perceptual(spectra, update)
        offset = None if spectra is None else self.fine.tiles.synthesise(spectra)
        return Belief(estimate, (CosineOffset(states, spectra),)), offset


class CosineNetwork1(PerceptualCosineNetwork):
    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(NoiseEstimator(500), width, bands)


class CosineNetwork2(PerceptualCosineNetwork):
    skips_repeats = True

    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(DamageEstimator(260, 48, sparsity=False), width, bands)


class PerceptualUpscaler(Upscaler):
    """Doubles each frame alone, once or twice."""

    uses_motion = False

    def forward(self, frame: SmallFrame, state: None, *, scale: int, realism: Tensor | float = 0) -> LargeFrame:
        pictures = frame.estimate
        for _ in range(scale // 2):
            detail, drawn = functional.pixel_shuffle(self._predict(pictures), 2).split(1, 1)
            pictures = consistent_upsample(pictures, 2) + as_luma(detail + realism * drawn)
        return LargeFrame(pictures, None)

    def _predict(self, pictures: Tensor) -> Tensor:
        """For each pixel, four of the luma's detail, and four of what realism adds."""
        raise NotImplementedError


class Upscaler1(PerceptualUpscaler):
    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs, side in ((1, 16, 5), (16, 16, 3), (16, 16, 3), (16, 8, 3)):
            layers += [nn.Conv2d(inputs, outputs, side, padding=side // 2, bias=False), nn.LeakyReLU(0.1, inplace=True)]
        self.layers = nn.Sequential(*layers[:-1])

    def _predict(self, pictures: Tensor) -> Tensor:
        luma = pictures[:, :1]
        return self.layers(luma - blur(luma, 2))


class Upscaler2(PerceptualUpscaler):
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
