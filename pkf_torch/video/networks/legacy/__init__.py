"""What only files of formats 1 and 2 need. What these parts compute never changes."""

from pkf_torch.video.networks.legacy.parts import KINDS
from pkf_torch.video.networks.legacy.settings import RELEASED, migrated

__all__ = ["KINDS", "RELEASED", "migrated"]
