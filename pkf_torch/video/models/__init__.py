"""The restorer's networks. Each family has a folder, and shows the rest of the package only a `Model`."""
