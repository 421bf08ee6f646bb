"""Scoring an objective on examples that training never sees."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.ops.imaging import bicubic
from pkf_torch.video.examples.clips import KINDS, Clips
from pkf_torch.video.examples.dataset import in_single_precision
from pkf_torch.video.models.objective import Objective

# A clean clip that is left alone would score without end.
_MOST_PSNR = 60


class Scores(NamedTuple):
    """The mean loss, and for each set and kind of damage, the mean PSNR of the input and of the output."""

    loss: float
    psnr: dict[str, tuple[float, float]]


@torch.no_grad()
def validate(objective: Objective, batches: Mapping[str, Sequence[Clips]]) -> Scores:
    """`batches` has each set's, by the words that follow a kind's name in its rows."""
    losses = []
    rows: dict[str, list[list[float]]] = {}
    for label, held_out in batches.items():
        for clips in map(in_single_precision, held_out):
            result = objective(clips, objective.initial_state(clips))
            losses.append(result.losses if result.outputs else result.losses + result.side_losses)
            for output in result.outputs[-1:]:
                given = torch.stack([bicubic(frame, clips.scale) for frame in clips.damaged])
                pairs = torch.stack([_psnr(given, clips.clean), _psnr(output, clips.clean)], 1)
                for kind, pair in zip(clips.kind[0].tolist(), pairs.tolist(), strict=True):
                    rows.setdefault(f"{KINDS[kind]}{label}", []).append(pair)
    means = {name: tuple(torch.tensor(rows[name]).mean(0).tolist()) for name in sorted(rows)}
    return Scores(float(torch.cat(losses).mean()), means)


def _psnr(output: Tensor, clean: Tensor) -> Tensor:
    errors = (output.clamp(0, 1) - clean).square().mean((0, 2, 3, 4))
    return (-10 * errors.log10()).clamp_max(_MOST_PSNR)
