"""Video: the restorer, dynamic textures, degradations, and reading and writing clips."""

from pkf_torch.video.degradations import (
    Blur,
    Compose,
    Compression,
    Degradation,
    Downsample,
    DropFrames,
    Luma,
    Mask,
    Noise,
)
from pkf_torch.video.files.clips import read_video, write_video
from pkf_torch.video.restorer.adaptation import adapt
from pkf_torch.video.restorer.layer import Restorer
from pkf_torch.video.restorer.scene import Scene
from pkf_torch.video.texture import DynamicTexture

__all__ = [
    "Blur",
    "Compose",
    "Compression",
    "Degradation",
    "Downsample",
    "DropFrames",
    "DynamicTexture",
    "Luma",
    "Mask",
    "Noise",
    "Restorer",
    "Scene",
    "adapt",
    "read_video",
    "write_video",
]
