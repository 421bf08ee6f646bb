"""The `balanced` and `fast` presets: Kalman filters on the spectra of tiles, whose variances a network predicts."""
