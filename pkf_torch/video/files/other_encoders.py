"""The encoders of the installed FFmpeg library that have no name of the command's own, such as a graphics card's."""

from contextlib import suppress
from typing import Any

import av

from pkf_torch.errors import InputError
from pkf_torch.video.files.formats import bit_depth
from pkf_torch.video.files.info import VideoInfo

# The options that set a constant quality, by how an encoder's name ends. Each has about the scale of H.264's CRF.
_QUALITY_OPTIONS = {
    "_nvenc": {"rc": "vbr", "b": "0", "cq": "{}"},
    "_qsv": {"global_quality": "{}"},
    "_amf": {"rc": "cqp", "qp_i": "{}", "qp_p": "{}"},
    "libaom-av1": {"b": "0", "crf": "{}"},
}
_QUALITY, _WORST_QUALITY = 18, 51
# For the others. FFmpeg's own rate of 200 kb/s would undo the restoration.
_BITS_PER_PIXEL = 0.6


def is_encoder(name: str) -> bool:
    with suppress(ValueError):
        return av.Codec(name, "w").type == "video"
    return False


def is_lossless(name: str) -> bool:
    return is_encoder(name) and av.Codec(name, "w").lossless and not av.Codec(name, "w").lossy


def quality_options(name: str, info: VideoInfo, crf: float | None) -> dict[str, str]:
    options = next((options for ending, options in _QUALITY_OPTIONS.items() if name.endswith(ending)), None)
    if options is None and crf is not None:
        raise InputError(f"--crf does not apply to {name} output: leave it out.")
    if options is not None:
        if not 0 <= (crf := _QUALITY if crf is None else crf) <= _WORST_QUALITY:
            raise InputError(f"--crf is {crf:g}: for {name}, pass 0 (best) to {_WORST_QUALITY}.")
        # A card takes 0 to mean that none was given.
        return {option: value.format(max(round(crf), 1)) for option, value in options.items()}
    if name == "dnxhd":
        return {"profile": "dnxhr_hqx" if bit_depth(av.VideoFormat(info.pixels)) > 8 else "dnxhr_hq"}
    rate = round(_BITS_PER_PIXEL * info.width * info.height * info.rate)
    return {"b": str(rate), "bt": str(min(4 * rate, 2**31 - 1))}


def check_opens(name: str, info: VideoInfo, pixels: str, options: dict[str, str]) -> None:
    """The library lists a card's encoders whether or not the machine has that card."""
    context: Any = av.CodecContext.create(name, "w")
    context.width, context.height, context.pix_fmt, context.options = info.width, info.height, pixels, dict(options)
    context.time_base, context.framerate = 1 / info.rate, info.rate
    try:
        context.open()
    except av.FFmpegError as error:
        raise InputError(
            f"{name} cannot encode {info.width}×{info.height} {pixels} at {float(info.rate):.4g} frames a second here "
            f"({error.strerror}): it may need hardware, or another size or rate. Choose another --codec."
        ) from error
