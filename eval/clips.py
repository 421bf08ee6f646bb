"""What the scripts that measure on footage share."""

import itertools

import torch
from torch.nn import functional
from tqdm import tqdm

from pkf_torch.video.files.encoding import CONTAINERS
from pkf_torch.video.files.reader import VideoReader

HEIGHT = 360
FRAMES = 24
SIDE = 256


def clips_in(folder):
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in (*CONTAINERS, ".mpg"))
    if not paths:
        raise SystemExit(f"{folder} has no video files.")
    return paths


def clip_frames(path, most=None):
    """A clip's frames in 8 bits, reduced to 360 lines by area if they have more."""
    with VideoReader(path) as reader:
        for frame in itertools.islice(reader, most):
            picture = reader.info.upright(frame.picture[:3])
            _, height, width = picture.shape
            if height > HEIGHT:
                picture = functional.interpolate(
                    picture[None], (HEIGHT, 2 * round(width * HEIGHT / height / 2)), mode="area"
                )[0]
            yield (picture * 255).round() / 255


def crop(path):
    """The middle of a clip's first frames, on the grid of its own codec."""
    clip = torch.stack(list(clip_frames(path, FRAMES)))
    top, left = (max(side - SIDE, 0) // 32 * 16 for side in clip.shape[2:])
    return clip[..., top : top + SIDE, left : left + SIDE].contiguous()


def crops(folder):
    for path in tqdm(clips_in(folder), "clips", disable=None):
        yield path.stem, crop(path)
