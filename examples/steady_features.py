"""Filter a pretrained network's features of a noisy clip. Needs the `features` extra, and downloads a ResNet-18."""

import torch
from sklearn.datasets import load_sample_image

import pkf_torch as pkf
from pkf_torch import learning
from pkf_torch.metrics import ResNetFeatures
from pkf_torch.video import Noise, TemporalConsistency

torch.manual_seed(0)
photograph = torch.tensor(load_sample_image("china.jpg")).permute(2, 0, 1) / 255
clip = torch.stack([photograph[:, 100:260, 60 + time : 284 + time] for time in range(20)])
noisy = Noise(20 / 255)(clip)
resnet = ResNetFeatures("timm/resnet18.a1_in1k")
clean, seen = (resnet.stages((frames - resnet.mean) / resnet.spread) for frames in (clip, noisy))

# With no fitting, along the motion of the frames:
followed = TemporalConsistency(realism=0)(seen, guide=noisy)

# Or with a model for each channel, fitted to the noisy features alone. The state is (channels, height, width).
each = torch.ones(128, 1, 1)
spread = seen.var((0, 2, 3), keepdim=True)[0]
guess = pkf.DiagonalGaussianModel(0.9 * each, 1.0, spread / 10, spread / 5, spread, mean=0 * each, state_axes=3)
model = learning.fit_em(guess, seen[..., ::3, ::3], fixed=["observation"], tolerance=1e-3)
fitted = pkf.DiagonalKalmanFilter(model)(seen)

errors = [float((features - clean).square().mean() / clean.var()) for features in (seen, followed, fitted)]
print("error over the clean features' variance: {:.3f} alone, {:.3f} followed, {:.3f} fitted".format(*errors))
assert max(errors[1:]) < 0.95 * errors[0]
