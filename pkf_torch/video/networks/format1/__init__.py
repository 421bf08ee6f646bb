"""The networks of format 1. Saved files run on this code, so what it computes never changes."""
