"""The second generation of networks, which is blind to the kind of damage."""
