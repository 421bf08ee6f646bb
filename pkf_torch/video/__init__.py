"""Video: the restorer, motion, dynamic textures, degradations, and reading and writing clips.

Names load on first use, so that only what touches files or codecs needs PyAV.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pkf_torch.video.clips import read_video as read_video
    from pkf_torch.video.clips import stream_video as stream_video
    from pkf_torch.video.clips import write_video as write_video
    from pkf_torch.video.consistency import TemporalConsistency as TemporalConsistency
    from pkf_torch.video.degradations.base import Compose as Compose
    from pkf_torch.video.degradations.base import Degradation as Degradation
    from pkf_torch.video.degradations.compression import Compression as Compression
    from pkf_torch.video.degradations.linear import Blur as Blur
    from pkf_torch.video.degradations.linear import Downsample as Downsample
    from pkf_torch.video.degradations.linear import DropFrames as DropFrames
    from pkf_torch.video.degradations.linear import Luma as Luma
    from pkf_torch.video.degradations.linear import Mask as Mask
    from pkf_torch.video.degradations.noise import Noise as Noise
    from pkf_torch.video.deinterlacer import Deinterlacer as Deinterlacer
    from pkf_torch.video.motion import estimate_motion as estimate_motion
    from pkf_torch.video.motion import warp as warp
    from pkf_torch.video.restorer import Restorer as Restorer
    from pkf_torch.video.retimer import Retimer as Retimer
    from pkf_torch.video.scene import Scene as Scene
    from pkf_torch.video.stabiliser import Stabiliser as Stabiliser
    from pkf_torch.video.texture import DynamicTexture as DynamicTexture
    from pkf_torch.video.training.adaptation import adapt as adapt
    from pkf_torch.video.training.finetuning import finetune as finetune

_HOMES = {
    "Blur": "degradations.linear",
    "Compose": "degradations.base",
    "Compression": "degradations.compression",
    "Degradation": "degradations.base",
    "Deinterlacer": "deinterlacer",
    "Downsample": "degradations.linear",
    "DropFrames": "degradations.linear",
    "DynamicTexture": "texture",
    "Luma": "degradations.linear",
    "Mask": "degradations.linear",
    "Noise": "degradations.noise",
    "Restorer": "restorer",
    "Retimer": "retimer",
    "Scene": "scene",
    "Stabiliser": "stabiliser",
    "TemporalConsistency": "consistency",
    "adapt": "training.adaptation",
    "estimate_motion": "motion",
    "finetune": "training.finetuning",
    "read_video": "clips",
    "stream_video": "clips",
    "warp": "motion",
    "write_video": "clips",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
