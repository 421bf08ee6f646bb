"""Measuring the filters: their time, their operators, and their quality on latents."""
