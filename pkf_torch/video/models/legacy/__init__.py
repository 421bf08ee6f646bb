"""What only files of formats 1 and 2 need. Only the loader imports it, and what its parts compute never changes."""

from pkf_torch.video.models.legacy.model import LegacyModel
from pkf_torch.video.models.legacy.settings import RELEASED, migrated

__all__ = ["RELEASED", "LegacyModel", "migrated"]
