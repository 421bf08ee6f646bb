"""Passing clips through real codecs, in the ways that footage has been."""

from torch import Tensor
from torch.nn import functional

from pkf_torch.ops.imaging import mirror_pad
from pkf_torch.video.examples.sampler import Sampler

# x265 corrupts memory on smaller frames.
_LEAST_HEVC_SIDE = 64


def coded(sampler: Sampler, clip: Tensor, codec: str, crf: float, shares: tuple[float, float]) -> Tensor:
    """A clip that was cropped or enlarged afterwards has its blocks off the usual grid."""
    size = clip.shape[-1]
    if sampler.chance(0.8):
        return _round_trip(sampler, clip, codec, crf, shares)
    if sampler.chance(0.35):
        side = 2 * round(size * sampler.uniform(0.6, 0.9) / 2)
        small = functional.interpolate(clip, (side, side), mode="bicubic", antialias=True)
        error = _round_trip(sampler, small, codec, crf, shares) - small
        return (clip + functional.interpolate(error, (size, size), mode="bicubic")).clamp(0, 1)
    left, top = 2 * sampler.index(0, 8), 2 * sampler.index(0, 8)
    padded = mirror_pad(clip, left, 16 - left, top, 16 - top)
    return _round_trip(sampler, padded, codec, crf, shares)[..., top : top + size, left : left + size]


def well_coded(sampler: Sampler, clip: Tensor, shares: tuple[float, float]) -> Tensor:
    """Footage that counts as clean has mostly been through a fair encoder, and may have been reduced since."""
    size = clip.shape[-1]
    if sampler.chance(0.6):
        return coded(sampler, clip, "h264", sampler.uniform(17, 27), shares)
    large = functional.interpolate(clip, 8 * sampler.index(size // 8 + 1, size // 5 + 1), mode="bicubic").clamp(0, 1)
    codec, crf = ("h264", sampler.uniform(20, 30)) if sampler.chance(0.7) else ("mpeg2video", sampler.uniform(14, 26))
    return functional.interpolate(coded(sampler, large, codec, crf, shares), size, mode="area")


def _round_trip(sampler: Sampler, clip: Tensor, codec: str, crf: float, shares: tuple[float, float]) -> Tensor:
    """Codecs that have no rate factor get a quantiser that does about as much harm."""
    from pkf_torch.video.files.round_trip import round_trip

    codec = "h264" if codec == "hevc" and clip.shape[-1] < _LEAST_HEVC_SIDE else codec
    keyframes = str(sampler.index(4, 16) if sampler.chance(0.7 if codec.startswith("mpeg") else 0.4) else 250)
    quantiser = str(min(max(round(2 ** ((crf - 8) / 7)), 2), 31))
    quantised = {"qmin": quantiser, "qmax": quantiser}
    b_frames = {"bf": sampler.choice({"0": 2, "2": 1})}
    options = {
        "h264": {"crf": f"{crf:.1f}", "preset": sampler.choice({"medium": 6, "veryfast": 3, "ultrafast": 1})},
        "hevc": {"crf": f"{crf:.1f}", "preset": "faster", "x265-params": "log-level=none:pools=none:frame-threads=1"},
        "vp9": {"crf": str(min(63, round(2 * crf - 16))), "b": "0", "cpu-used": "4"},
        "mpeg2video": quantised | b_frames,
        "mpeg4": quantised | b_frames,
        "mjpeg": quantised,
    }[codec]
    return round_trip(clip, codec, options | {"g": keyframes}, shares, sampler.codec_workers)
