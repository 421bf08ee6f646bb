"""Video: the restorer, dynamic textures, degradations, and reading and writing clips."""

from pkf_torch.video.degradations import Compose, Compression, Degradation, Downsample, Luma, Noise
from pkf_torch.video.files.clips import read_video, write_video
from pkf_torch.video.restorer.layer import Restorer
from pkf_torch.video.texture import DynamicTexture

__all__ = [
    "Compose",
    "Compression",
    "Degradation",
    "Downsample",
    "DynamicTexture",
    "Luma",
    "Noise",
    "Restorer",
    "read_video",
    "write_video",
]
