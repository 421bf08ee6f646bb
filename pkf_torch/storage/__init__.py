"""Model files, and output that appears under its name only when whole."""

from pkf_torch.storage.model_files import blaming, model_kind, open_model, save_model
from pkf_torch.storage.staging import PathLike, check_destination, remove_drafts, staged

__all__ = [
    "PathLike",
    "blaming",
    "check_destination",
    "model_kind",
    "open_model",
    "remove_drafts",
    "save_model",
    "staged",
]
