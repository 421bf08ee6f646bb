"""Labelled pictures side by side."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_BACKGROUND = (20, 20, 24)
_ALERT = (200, 40, 40)


@functools.lru_cache(maxsize=8)
def _font(size: int) -> ImageFont.FreeTypeFont:
    from matplotlib import get_data_path

    return ImageFont.truetype(f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf", size)


@functools.lru_cache(maxsize=64)
def caption(text: str, width: int, height: int, *, alert: bool = False) -> Tensor:
    """One line of white text, made smaller or cut if it would not fit: (3, height, width)."""
    text = " ".join(text.encode(errors="replace").decode().split())
    size = round(0.62 * height)
    size = max(min(size, int(size * (width - 4) / max(_font(size).getlength(text), 1))), 7)
    image = Image.new("RGB", (width, height), _ALERT if alert else _BACKGROUND)
    left = max((width - _font(size).getlength(text)) / 2, 2)
    ImageDraw.Draw(image).text((left, height / 2), text, "white", _font(size), anchor="lm")
    return torch.from_numpy(np.array(image)).permute(2, 0, 1) / 255


def caption_height(width: int) -> int:
    return 2 * max(round(width / 32), 7)


def grid(pictures: Sequence[Tensor], labels: Sequence[str], columns: int, *, alerts: Sequence[int] = ()) -> Tensor:
    """Pictures of one size, each under its label. The result has even sides, as H.264 in a browser needs."""
    _, height, width = pictures[0].shape
    bar, gap = caption_height(width), 2
    rows, cell_height, cell_width = (
        math.ceil(len(pictures) / columns),
        bar + height + height % 2,
        width + width % 2 + gap,
    )
    canvas = torch.full((3, rows * cell_height, columns * cell_width - gap), _BACKGROUND[0] / 255)
    for index, (picture, label) in enumerate(zip(pictures, labels, strict=True)):
        top, left = index // columns * cell_height, index % columns * cell_width
        canvas[:, top : top + bar, left : left + width] = caption(label, width, bar, alert=index in alerts)
        canvas[:, top + bar : top + bar + height, left : left + width] = picture
    return canvas
