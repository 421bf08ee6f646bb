"""Take the flicker out of a restorer that treats each frame alone, by filtering its output's Fourier coefficients."""

import torch

import pkf_torch as pkf
from pkf_torch.metrics import flicker, psnr

torch.manual_seed(0)
# A texture whose coefficients drift and decay, and a stand-in restorer that invents new detail in every frame.
frequency = torch.fft.fftfreq(32)
variance = (0.002 / (0.01 + frequency[:, None] ** 2 + frequency**2)).flatten()
transition = torch.polar(torch.tensor(0.98), 2 * frequency.repeat(32))
model = pkf.DiagonalGaussianModel(transition, 1.0, variance * (1 - 0.98**2), 0.002, variance)
true_spectra, restored_spectra = model.sample(100)


def frames(spectra):
    return torch.fft.ifft2(spectra.view(-1, 1, 32, 32), norm="ortho").real


truth, per_frame = frames(true_spectra), frames(restored_spectra)
steady = frames(pkf.DiagonalPerceptualFilter(model)(restored_spectra))
for name, video in {"per frame": per_frame, "filtered": steady}.items():
    print(f"{name}: flicker {flicker(video, truth):.2f}, PSNR {psnr(video, truth):.1f} dB")
assert abs(flicker(steady, truth) - 1) < 0.1 < flicker(per_frame, truth) - 1
