"""Noise that depends only on a frame's number, so that a part of a clip gets what the whole would."""

import numpy as np
import torch
from torch import Tensor, nn

from pkf_torch import native

# Primes, so that the table's period meets no grid.
_TABLE = (509, 521)


class ProcessNoise(nn.Module):
    table: Tensor

    def __init__(self) -> None:
        super().__init__()
        # NumPy promises that this generator's stream never changes.
        table = np.random.RandomState(0).standard_normal(_TABLE)
        self.register_buffer("table", torch.tensor(table, dtype=torch.float32), persistent=False)

    def forward(self, number: Tensor, height: int, width: int, channels: int = 1) -> Tensor:
        """Standard normal, (batch, channels, height, width), for the frames of each `number`, (batch,)."""
        planes = (channels * number[:, None] + torch.arange(channels, device=number.device)).view(-1, 1)
        top, left = 197 * planes % _TABLE[0], 131 * planes % _TABLE[1]
        starts = torch.cat([top, left], 1).to(self.table)
        if native.is_supported("tile_table", self.table, starts):
            noise = native.call("tile_table", table=self.table, starts=starts, height=height, width=width)
            return noise.view(-1, channels, height, width)
        rows = (torch.arange(height, device=number.device) + top) % _TABLE[0]
        columns = (torch.arange(width, device=number.device) + left) % _TABLE[1]
        strips = self.table.index_select(0, rows.flatten()).view(len(planes), height, -1)
        return strips.gather(2, columns[:, None].expand(-1, height, -1)).view(-1, channels, height, width)
