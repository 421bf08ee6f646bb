"""The stabiliser's place in a pipeline."""

from typing import Any

import torch

from pkf_torch.filters.contract import Filter
from pkf_torch.ops.imaging import resize
from pkf_torch.runtime.transfers import upload
from pkf_torch.video.files.info import VideoInfo
from pkf_torch.video.pipeline import Pairs, Reframe
from pkf_torch.video.stabiliser import LOOKAHEAD, Stabiliser

# The frames that wait have at most so many pixels in all, which is 2 GB with their sources, but are never too few.
_MOST_WAITING_PIXELS = 75_000_000
_LEAST_WAITING = 15


def stabilising(info: VideoInfo, scale: int) -> list[Filter[Any] | Reframe]:
    """The filters that steady such frames, with their alpha, once they are `scale` times as large."""
    lookahead = min(max(_MOST_WAITING_PIXELS // (info.width * info.height * scale**2), _LEAST_WAITING), LOOKAHEAD)
    stabiliser = Stabiliser(lookahead=lookahead, rate=float(info.rate), pixel_aspect=float(info.pixel_aspect))
    return [_alpha_joined, stabiliser, _alpha_parted] if info.alpha else [stabiliser]


def _alpha_joined(pairs: Pairs) -> Pairs:
    for frame, picture in pairs:
        alpha = resize(upload(frame.picture[None, 3:], picture.device), picture.shape[1:])[0]
        yield frame, torch.cat([picture.expand(3, -1, -1), alpha])


def _alpha_parted(pairs: Pairs) -> Pairs:
    for frame, picture in pairs:
        alpha = picture[3:].to(frame.picture)
        # The frame takes the size of its new alpha, which would be softened by going to and fro.
        source = resize(frame.picture[None, :3], alpha.shape[1:])[0]
        yield frame._replace(picture=torch.cat([source, alpha])), picture[:3]
