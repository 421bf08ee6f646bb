"""Plan the recursive filter for a dynamic texture that is unobserved for the first half of 256 steps."""

import argparse
import time

import pkf_torch as pkf
from pkf_torch.video import DynamicTexture
from pkf_torch.video.demo.experiments import observed_model

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("texture", help="a file from `pkf fit --kind texture`")
parser.add_argument("--sigma", type=float, default=5.0)
parser.add_argument("--tolerance", type=float, default=1e-3)
options = parser.parse_args()

model, observed = observed_model(DynamicTexture.load(options.texture), options.sigma), [False] * 128 + [True] * 128
started = time.perf_counter()
recursive = pkf.RecursivePerceptualFilter(model, observed=observed, tolerance=options.tolerance, progress=True)
cost, bound = recursive.certificate()
print(f"planned in {time.perf_counter() - started:.0f} s")
filters = (
    pkf.KalmanFilter(model, observed=observed),
    pkf.PerceptualKalmanFilter(model, horizon=256, observed=observed),
    recursive,
)
kalman, perceptual, ours = (float(filter.expected_mse(256)[128:].mean()) for filter in filters)
print(f"error per step after the gap: Kalman {kalman:.2f}, PKF {perceptual:.2f}, recursive {ours:.2f}")
# The error during the gap is the same for every plan, so the whole of the certified gap belongs to what follows it.
print(f"{1 - ours / perceptual:.1%} below the PKF, within {float(cost - bound) / 128 / ours:.2%} of the least possible")
