"""The dynamic texture of Doretto et al.: frames are an affine image of latents with linear Gaussian dynamics."""

import warnings
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.learning.factors import factor_components
from pkf_torch.learning.subspace import stable_transition, white_process_cov
from pkf_torch.linalg import holds
from pkf_torch.ops.frames import as_floats
from pkf_torch.statespace.checks import as_count
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.storage import PathLike, open_model, save_model

# A latent that moves the picture by less than this is rounding.
_FAINTEST = 0.01 / 255


class DynamicTexture(nn.Module):
    """A model of footage: frame = mean + Σ x_i loadings_i, and x_k = A x_{k-1} + q_k, with white stationary latents.

    Args:
        mean: the mean frame, (channels, height, width). There may be any number of channels.
        loadings: what each latent adds, (latents, channels, height, width). They are orthogonal.
        transition: A, whose singular values are at most 1. The process covariance is I − A A'.
    """

    mean: Tensor
    loadings: Tensor
    transition: Tensor

    def __init__(self, mean: Tensor, loadings: Tensor, transition: Tensor) -> None:
        super().__init__()
        if mean.ndim != 3 or loadings.shape[1:] != mean.shape or transition.shape != (len(loadings),) * 2:
            shapes = ", ".join(str(tuple(part.shape)) for part in (mean, loadings, transition))
            raise InputError(f"the shapes are {shapes}: pass (c, h, w), (latents, c, h, w) and (latents, latents).")
        for name, value in {"mean": mean, "loadings": loadings, "transition": transition}.items():
            self.register_buffer(name, value)

    @property
    def latents(self) -> int:
        """How many latents it has."""
        return len(self.loadings)

    @classmethod
    def fit(cls, frames: Tensor, latents: int = 128, *, seed: int = 0, progress: bool = False) -> Self:
        """Learn from consecutive frames, or feature maps, by factor analysis with least-squares dynamics.

        scikit-learn's `FactorAnalysis` runs on a sample of the values, and the others are regressed on its factors.

        Args:
            frames: (time, channels, height, width), floats or uint8.
            latents: how many factors to find. If the frames have fewer, it warns.
            seed: for the sample and the analysis.
            progress: whether to show a bar.
        """
        frames = torch.as_tensor(frames).detach()
        if frames.ndim != 4 or not frames.numel() or len(frames) < 3:
            raise InputError(
                f"frames has shape {tuple(frames.shape)}: pass (time, channels, height, width), 3 or more frames."
            )
        # uint8 frames are fitted as they are, and the result is scaled, so that they are never copied whole.
        unit = float(as_floats(frames.new_ones(1)))
        found = factor_components(frames.flatten(1), as_count("latents", latents, 1), seed=seed, progress=progress)
        kept = int((found.spreads * unit > _FAINTEST).sum())
        if kept == 0:
            raise InputError("the frames are all the same, so there is no motion to learn.")
        if kept < latents:
            warnings.warn(f"these {len(frames)} frames support only {kept} latents, not {latents}.", stacklevel=2)
        transition = stable_transition(found.scores[:-1, :kept], found.scores[1:, :kept])
        loadings = found.loadings[:kept].mul_(unit).unflatten(1, frames.shape[1:])
        return cls((found.mean * unit).view(frames.shape[1:]).float(), loadings.float(), transition.float())

    def encode(self, frames: Tensor) -> Tensor:
        """The latents whose frames are nearest.

        Args:
            frames: (..., channels, height, width).

        Returns:
            (..., latents).
        """
        if frames.shape[-3:] != self.mean.shape:
            raise InputError(f"frames has shape {tuple(frames.shape)}, but the texture's are {tuple(self.mean.shape)}.")
        basis = self.loadings.flatten(1)
        centred = (as_floats(frames).to(basis.dtype) - self.mean).flatten(-3)
        # The loadings are orthogonal.
        return centred @ basis.T / torch.linalg.vector_norm(basis, dim=1).square()

    def decode(self, latents: Tensor) -> Tensor:
        """The frames that latents stand for. Calling the texture does the same.

        Args:
            latents: (..., latents).

        Returns:
            (..., channels, height, width). The map is affine, so values may stray outside [0, 1].
        """
        if latents.shape[-1:] != (self.latents,):
            raise InputError(f"latents has shape {tuple(latents.shape)}, but the texture has {self.latents}.")
        flat = latents.reshape(-1, self.latents).to(self.mean.dtype)
        return torch.addmm(self.mean.flatten(), flat, self.loadings.flatten(1)).view(
            *latents.shape[:-1], *self.mean.shape
        )

    def forward(self, latents: Tensor) -> Tensor:
        return self.decode(latents)

    def sample(
        self,
        steps: int,
        batch_shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        clip: bool | None = None,
    ) -> Tensor:
        """Draw new footage of the texture.

        Args:
            steps: how many frames.
            batch_shape: how many clips.
            generator: the source of randomness.
            clip: whether to clip to [0, 1]. By default it does if the mean is a grey or RGB picture in that range.

        Returns:
            (*batch, steps, channels, height, width).
        """
        if clip is None:
            clip = len(self.mean) in (1, 3) and holds((self.mean > -1e-6) & (self.mean < 1 + 1e-6))
        blind = self.state_space(lambda frames: frames[..., :1, :1, :1], sigma=1.0)
        frames = self.decode(blind.sample(steps, batch_shape, generator=generator)[0])
        return frames.clamp_(0, 1) if clip else frames

    def state_space(self, degradation: Callable[[Tensor], Tensor], *, sigma: float) -> LinearGaussianModel:
        """The model of the latents, whose observations are `degradation(frames).flatten(-3)` plus white noise.

        Args:
            degradation: a linear map of frames.
            sigma: the noise's standard deviation.
        """
        if not getattr(degradation, "linear", True):
            raise InputError("the degradation is not linear: leave noise out of it, and pass its level as sigma.")
        if not sigma >= 0:
            raise InputError(f"sigma is {sigma}: pass 0 or more.")
        if degradation(self.mean[None]).isnan().any():
            raise InputError("the degradation marks values with NaN: pass Mask(value=0), and gaps to the filter.")
        return LinearGaussianModel(
            transition=self.transition,
            observation=torch.cat([degradation(part).flatten(1) for part in self.loadings.split(16)]).T,
            process_cov=white_process_cov(self.transition.double()).to(self.transition),
            observation_cov=sigma**2,
            initial_cov=1.0,
            observation_offset=degradation(self.mean[None]).flatten(),
        )

    def explained_variance(self, frames: Tensor) -> float:
        """The share of the frames' variance about the texture's mean frame that the latents can express.

        Args:
            frames: (time, channels, height, width).
        """
        strengths = torch.linalg.vector_norm(self.loadings.flatten(1), dim=1)
        explained = total = 0.0
        for chunk in frames.split(50):
            chunk = as_floats(chunk.to(self.mean.device))
            explained += float((self.encode(chunk) * strengths).square().sum())
            total += float((chunk - self.mean).square_().sum())
        return explained / total if total else 1.0

    def save(self, path: PathLike) -> None:
        """Save it as safetensors.

        Args:
            path: the file to write.
        """
        save_model(path, "texture", self.state_dict(), {"latents": self.latents, "frame_shape": list(self.mean.shape)})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """A saved texture.

        Args:
            path: a file that `save` or `pkf fit --kind texture` wrote.
        """
        with open_model(path, "texture") as (tensors, _):
            return cls(**tensors)
