"""The fast preset's network: format 1's cosine tiles, told of the damage by the blind estimator."""

from pkf_torch.video.networks.blind.damage import DamageEstimator
from pkf_torch.video.networks.format1.cosine import CosineNetwork


class BlindCosineNetwork(CosineNetwork):
    skips_repeats = True

    def __init__(self, *, width: int, bands: int) -> None:
        super().__init__(width=width, bands=bands, noise=DamageEstimator(260, 48))
