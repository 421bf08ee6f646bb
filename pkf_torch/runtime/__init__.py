"""What a running job needs at any layer: progress bars, random draws, records of tensors, and workers."""
