"""Between RGB and planes of luma and chroma, where luma runs from 0 to 1 and chroma from −½ to ½."""

import torch
from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import downsample, mix_channels

# The shares of red and of blue in the luma.
BT601 = (0.299, 0.114)
BT709 = (0.2126, 0.0722)


def yuv_matrix(shares: tuple[float, float]) -> Tensor:
    red, blue = shares
    luma = torch.tensor([red, 1 - red - blue, blue])
    primaries = torch.eye(3)
    return torch.stack([luma, (primaries[2] - luma) / (2 - 2 * blue), (primaries[0] - luma) / (2 - 2 * red)])


def to_420(pictures: Tensor, shares: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """RGB pictures of even size -> luma, and both chroma channels at half size, sited at the centre."""
    planes = mix_channels(yuv_matrix(shares).to(pictures), pictures)
    return planes[:, :1], downsample(planes[:, 1:], 2)


def from_420(luma: Tensor, chroma: Tensor, shares: tuple[float, float]) -> Tensor:
    planes = torch.cat([luma, functional.interpolate(chroma, scale_factor=2, mode="bicubic")], 1)
    return mix_channels(yuv_matrix(shares).inverse().to(luma), planes)
