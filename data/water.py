"""Write the rendered lake as a clip, to try the commands on."""

import argparse

from tqdm import tqdm

from pkf_torch.video import write_video
from pkf_torch.video.demo.water import water_frames

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", help="a video file")
parser.add_argument("--frames", type=int, default=150)
parser.add_argument("--size", type=int, default=512)
options = parser.parse_args()

write_video(options.out, tqdm(water_frames(options.frames, options.size), "rendering", options.frames))
