"""A perceptual Kalman filter between a convolutional encoder and decoder, trained end to end on drifting blobs."""

import torch
from torch import nn

import pkf_torch as pkf

torch.manual_seed(0)
LATENTS, STEPS = 4, 12


def clips(count):
    """Clean and noisy clips of a blob that wanders: (count, STEPS, 1, 16, 16)."""
    centres = (7.5 + 2 * torch.randn(count, 1, 2) + 0.4 * torch.randn(count, STEPS, 2).cumsum(1))[..., None]
    rows, columns = (-(torch.arange(16) - centres).square() / 12).exp().unbind(2)
    clean = (rows[..., None] * columns[..., None, :])[:, :, None]
    return clean, clean + 0.5 * torch.randn_like(clean)


class Restorer(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Conv2d(1, 8, 4, 4), nn.SiLU(), nn.Flatten(), nn.Linear(128, LATENTS))
        model = pkf.LinearGaussianModel(0.95 * torch.eye(LATENTS), torch.eye(LATENTS), 0.1, 0.1, 1.0)
        self.filter = pkf.PerceptualKalmanFilter(model.trainable(fixed=["observation"]), horizon=STEPS)
        self.decoder = nn.Sequential(
            nn.Linear(LATENTS, 128), nn.SiLU(), nn.Unflatten(1, (8, 4, 4)), nn.ConvTranspose2d(8, 1, 4, 4)
        )

    def forward(self, video):
        latents = self.encoder(video.flatten(0, 1)).unflatten(0, video.shape[:2])
        return self.decoder(self.filter(latents).flatten(0, 1)).view_as(video)


restorer, losses = Restorer(), []
optimiser = torch.optim.Adam(restorer.parameters(), 0.01)
for _ in range(80):
    clean, noisy = clips(16)
    loss = (restorer(noisy) - clean).square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
print(f"squared error: {losses[0]:.3f} at first, {losses[-1]:.3f} after training")
assert losses[-1] < losses[0] / 3
