"""What is found once about each frame, and carried with it."""

import torch
from torch import Tensor

from pkf_torch.ops.motion import motion_between
from pkf_torch.video.stages.picture import Analysis, Picture
from pkf_torch.video.stages.stage import Stage


class Analyse(Stage[Tensor]):
    """Notes each picture's `motion` from the last. What is absent is taken to stay as it was."""

    def advance(self, picture: Picture, memory: Tensor | None) -> tuple[Picture, Tensor]:
        grey = picture.pixels.mean(1, keepdim=True)
        last = grey if memory is None else memory
        if picture.absent is not None:
            grey = torch.where(picture.absent, last, grey)
        # Gradients through the motion are rough, and training does better without them.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.training):
            motion = motion_between(last, grey)
        return picture._replace(analysis=Analysis(motion)), grey
