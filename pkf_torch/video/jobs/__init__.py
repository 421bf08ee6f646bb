"""What the commands do to files, each through the one pipeline."""
