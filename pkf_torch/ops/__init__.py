"""Tensor operations on pictures, which the metrics and the restorer share."""
