"""Fit a dynamic texture to a clip: `python train/texture.py CLIP -o MODEL`, with the options of `pkf fit`."""

import sys

from pkf_torch.cli import main

sys.exit(main(["fit", "--kind", "texture", *sys.argv[1:]]))
