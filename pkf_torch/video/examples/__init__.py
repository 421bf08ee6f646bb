"""Training examples for every family of networks: clean clips and damaged copies, made on any device."""
