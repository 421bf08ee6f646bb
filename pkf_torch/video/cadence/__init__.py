"""Cadence, judged from the pictures: which fields belong together, which came first, and which frames repeat."""
