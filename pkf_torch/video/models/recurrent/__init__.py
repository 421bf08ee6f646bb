"""The `best` preset: one learned Kalman filter, whose state is read out at 1, 2 or 4 times the frame's size."""
