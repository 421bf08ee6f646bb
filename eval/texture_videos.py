"""Render the prediction video, the generation video or both from a fitted dynamic texture."""

from figures import figure_parser

from pkf_torch.video import DynamicTexture
from pkf_torch.video.demo.experiments import LENGTHS
from pkf_torch.video.demo.report import render_experiments

parser = figure_parser(__doc__)
parser.add_argument("texture", help="a file from train/texture.py")
parser.add_argument("--videos", nargs="+", choices=LENGTHS, default=list(LENGTHS))
parser.add_argument("--sigma", type=float, default=2.0, help="observation noise, 0-255")
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

options.out.mkdir(parents=True, exist_ok=True)
lengths = {name: LENGTHS[name] for name in options.videos}
texture = DynamicTexture.load(options.texture)
render_experiments(texture, {"source": options.texture}, options.out, lengths, sigma=options.sigma, seed=options.seed)
