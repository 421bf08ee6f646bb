"""From a clip to a texture, and how well that texture fits."""

import time
from typing import Any

import torch
from torch import Tensor

from pkf_torch.errors import InputError
from pkf_torch.learning.subspace import check_loadings
from pkf_torch.ops.frames import as_bytes
from pkf_torch.ops.imaging import resize
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.storage import PathLike
from pkf_torch.video.clips import read_video
from pkf_torch.video.demo.water import water_frames
from pkf_torch.video.texture import DynamicTexture

_FEWEST_FRAMES = 5
_MOST_BYTES = 2**33
# A calmer lake stays predictable for longer than the quick demo lasts, so that no estimate is seen to fade.
_WIND = 0.3


def square_frames(clip: PathLike | None, size: int, count: int, *, seed: int = 0) -> Tensor:
    """The central square of a clip's first frames, or the rendered lake: uint8, (time, 3, size, size)."""
    if clip is None:
        water = water_frames(count, size, wind=_WIND, seed=seed)
        rendered = progress_bar(water, "rendering water", total=count, unit="frame")
        return torch.stack([as_bytes(frame) for frame in rendered])

    def square(picture: Tensor) -> Tensor:
        _, height, width = picture.shape
        side = min(height, width)
        centre = picture.narrow(1, (height - side) // 2, side).narrow(2, (width - side) // 2, side)
        return as_bytes(resize(centre[None], (size, size))[0])

    return read_video(clip, frames=count, transform=square, progress=True)


def learn_texture(
    clip: PathLike | None, *, size: int, latents: int, frames: int, seed: int, device: torch.device
) -> tuple[DynamicTexture, dict[str, Any]]:
    """Fit up to `frames` frames, and judge the fit on those that follow: a fifth of all that is read."""
    wanted = frames + frames // 4
    check_loadings(latents, 3 * size**2)
    if wanted * 3 * size**2 > _MOST_BYTES:
        raise InputError(f"{frames} frames of {size}×{size} would take over 8 GB: lower --fit-frames or --size.")
    footage = square_frames(clip, size, wanted, seed=seed).to(device)
    if len(footage) < _FEWEST_FRAMES:
        raise InputError(
            f"{clip} has too few frames to learn motion from: {len(footage)}, not {_FEWEST_FRAMES} or more."
        )
    split = len(footage) - len(footage) // 5
    started = time.perf_counter()
    texture = DynamicTexture.fit(footage[:split], latents, seed=seed, progress=True)
    return texture, {
        "source": "a water scene rendered by pkf-torch" if clip is None else str(clip),
        "fit_seconds": round(time.perf_counter() - started, 1),
        "fitted_frames": split,
        "held_out_frames": len(footage) - split,
        "fitted_variance_explained": texture.explained_variance(footage[:split]),
        "held_out_variance_explained": texture.explained_variance(footage[split:]),
    }
