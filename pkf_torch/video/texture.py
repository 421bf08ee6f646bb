"""The dynamic texture of Doretto et al.: frames are an affine image of latents with linear Gaussian dynamics."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from pkf_torch.errors import InputError
from pkf_torch.linalg import factor, gram, identity_like
from pkf_torch.progress import progress_bar
from pkf_torch.statespace.checks import as_count
from pkf_torch.statespace.model import LinearGaussianModel
from pkf_torch.storage import PathLike, open_model, save_model
from pkf_torch.video.ops.frames import as_floats

# The loadings are held in memory: this is 8 GB of them.
MOST_LOADINGS = 2**31
# Factor analysis of every value of a frame would take minutes and gigabytes; a sample finds the same factors.
_SAMPLED_VALUES = 16384
_ANALYSIS_ITERATIONS = 8
_VALUES_AT_ONCE = 2**15
_LARGEST_GAIN = 0.999
_QUANTISATION_STEP = 1 / 255


class DynamicTexture(nn.Module):
    """frame = mean + Σ x_i loadings_i, and x_k = A x_{k-1} + q_k. The latents are white and exactly stationary."""

    mean: Tensor
    loadings: Tensor
    transition: Tensor

    def __init__(self, mean: Tensor, loadings: Tensor, transition: Tensor) -> None:
        super().__init__()
        if mean.ndim != 3 or loadings.shape[1:] != mean.shape or transition.shape != (len(loadings),) * 2:
            shapes = ", ".join(str(tuple(part.shape)) for part in (mean, loadings, transition))
            raise InputError(f"the shapes are {shapes}: pass (3, h, w), (latents, 3, h, w) and (latents, latents).")
        for name, value in {"mean": mean, "loadings": loadings, "transition": transition}.items():
            self.register_buffer(name, value)

    @property
    def latents(self) -> int:
        return len(self.loadings)

    @classmethod
    def fit(cls, frames: Tensor, latents: int = 128, *, seed: int = 0, progress: bool = False) -> Self:
        """Learn from consecutive frames, (time, 3, height, width): floats in [0, 1], or uint8.

        If the frames cannot support `latents`, there are fewer, with a warning.
        """
        frames = torch.as_tensor(frames).detach()
        if frames.ndim != 4 or frames.shape[1] not in (1, 3) or len(frames) < 3:
            raise InputError(
                f"frames has shape {tuple(frames.shape)}: pass (time, 3, height, width), 3 or more frames."
            )
        values = frames.flatten(1)
        count = min(as_count("latents", latents, 1), len(frames) - 1, values.shape[1])
        check_loadings(count, values.shape[1])
        scores = _factor_scores(values, count, seed).to(frames.device)

        # One regression on the scores gives every value's loadings. They span the texture; the rest picks a basis.
        mean = torch.empty(values.shape[1], device=frames.device)
        loadings = mean.new_empty(count, len(mean))
        overlap, projections = scores.new_zeros(count, count), scores.new_zeros(count, len(frames))
        for columns, block in _blocks(values, "fitting" if progress else None):
            mean[columns] = block.mean(0)
            block = block - mean[columns]
            loadings[:, columns] = part = scores.T.float() @ block
            overlap += gram(part.double())
            projections += part @ block.T
        if not projections.isfinite().all():
            raise InputError("frames has values that are not finite.")
        whitener = factor(overlap, overlap.diagonal().max().expand(count)).whitener
        directions, spreads, path = torch.linalg.svd(whitener @ projections, full_matrices=False)
        spreads = spreads / len(frames) ** 0.5
        kept = int((spreads > max(1e-3 * float(spreads[0]), 0.01 * _QUANTISATION_STEP)).sum())
        if kept == 0:
            raise InputError("the frames are all the same, so there is no motion to learn.")
        if kept < latents:
            warnings.warn(f"these {len(frames)} frames support only {kept} latents, not {latents}.", stacklevel=2)
        change = ((directions * spreads).T @ whitener)[:kept].float()
        for columns, block in _blocks(loadings):
            loadings[:kept, columns] = change @ block
        shape = frames.shape[1:]
        return cls(mean.view(shape), loadings[:kept].view(kept, *shape), _stable_dynamics(path[:kept].T).float())

    def encode(self, frames: Tensor) -> Tensor:
        """The latents whose frames are nearest: (..., 3, height, width) -> (..., latents)."""
        if frames.shape[-3:] != self.mean.shape:
            raise InputError(f"frames has shape {tuple(frames.shape)}, but the texture's are {tuple(self.mean.shape)}.")
        basis = self.loadings.flatten(1)
        centred = (as_floats(frames).to(basis.dtype) - self.mean).flatten(-3)
        # The loadings are orthogonal.
        return centred @ basis.T / torch.linalg.vector_norm(basis, dim=1).square()

    def decode(self, latents: Tensor) -> Tensor:
        """(..., latents) -> (..., 3, height, width). The map is affine, so values may stray outside [0, 1]."""
        if latents.shape[-1:] != (self.latents,):
            raise InputError(f"latents has shape {tuple(latents.shape)}, but the texture has {self.latents}.")
        flat = latents.reshape(-1, self.latents).to(self.mean.dtype)
        return torch.addmm(self.mean.flatten(), flat, self.loadings.flatten(1)).view(
            *latents.shape[:-1], *self.mean.shape
        )

    def forward(self, latents: Tensor) -> Tensor:
        return self.decode(latents)

    def sample(
        self, steps: int, batch_shape: Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """New footage of the texture: (*batch, steps, 3, height, width), clipped to [0, 1]."""
        blind = self.state_space(lambda frames: frames[..., :1, :1, :1], sigma=1.0)
        return self.decode(blind.sample(steps, batch_shape, generator=generator)[0]).clamp_(0, 1)

    def state_space(self, degradation: Callable[[Tensor], Tensor], *, sigma: float) -> LinearGaussianModel:
        """The model of the latents, seen as `degradation(frames).flatten(-3)` plus white noise of level `sigma`.

        The degradation must be linear.
        """
        if not getattr(degradation, "linear", True):
            raise InputError("the degradation is not linear: leave noise out of it, and pass its level as sigma.")
        if not sigma >= 0:
            raise InputError(f"sigma is {sigma}: pass 0 or more.")
        if degradation(self.mean[None]).isnan().any():
            raise InputError("the degradation marks values with NaN: pass Mask(value=0), and gaps to the filter.")
        transition = self.transition.double()
        return LinearGaussianModel(
            transition=self.transition,
            observation=torch.cat([degradation(part).flatten(1) for part in self.loadings.split(16)]).T,
            process_cov=(identity_like(transition) - gram(transition)).to(self.transition),
            observation_cov=sigma**2,
            initial_cov=1.0,
            observation_offset=degradation(self.mean[None]).flatten(),
        )

    def explained_variance(self, frames: Tensor) -> float:
        """The share of the frames' variance about the texture's mean frame that the latents can express."""
        strengths = torch.linalg.vector_norm(self.loadings.flatten(1), dim=1)
        explained = total = 0.0
        for chunk in frames.split(50):
            chunk = as_floats(chunk.to(self.mean.device))
            explained += float((self.encode(chunk) * strengths).square().sum())
            total += float((chunk - self.mean).square_().sum())
        return explained / total if total else 1.0

    def save(self, path: PathLike) -> None:
        save_model(path, "texture", self.state_dict(), {"latents": self.latents, "frame_shape": list(self.mean.shape)})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        with open_model(path, "texture") as (tensors, _):
            return cls(**tensors)


def check_loadings(latents: int, values: int) -> None:
    if latents * values > MOST_LOADINGS:
        raise InputError(
            f"{latents} latents of {values} values each would take over 8 GB: use fewer, or smaller frames."
        )


def _blocks(values: Tensor, description: str | None = None) -> Iterator[tuple[slice, Tensor]]:
    for start in progress_bar(range(0, values.shape[1], _VALUES_AT_ONCE), description or "", shown=bool(description)):
        columns = slice(start, start + _VALUES_AT_ONCE)
        yield columns, as_floats(values[:, columns]).float()


def _factor_scores(values: Tensor, count: int, seed: int) -> Tensor:
    """Orthonormal factor scores of each frame: (time, count)."""
    from sklearn.decomposition import FactorAnalysis
    from sklearn.exceptions import ConvergenceWarning

    generator = torch.Generator().manual_seed(seed)
    sample = as_floats(values[:, torch.randperm(values.shape[1], generator=generator)[:_SAMPLED_VALUES]]).double().cpu()
    if not sample.isfinite().all():
        raise InputError("frames has values that are not finite.")
    # Constant values would get no noise and so all the weight. Dithering gives each that of quantisation.
    sample += (torch.rand(sample.shape, generator=generator) - 0.5) * _QUANTISATION_STEP
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        analysis = FactorAnalysis(count, max_iter=_ANALYSIS_ITERATIONS, random_state=seed % 2**32)
        scores = analysis.fit_transform(sample.numpy())
    return torch.linalg.qr(torch.from_numpy(scores)).Q


def _stable_dynamics(path: Tensor) -> Tensor:
    """The least-squares A, with its singular values clipped so that Q = I − A A' keeps white latents white."""
    left, gains, right = torch.linalg.svd((torch.linalg.pinv(path[:-1]) @ path[1:]).T)
    return left * gains.clamp_max(_LARGEST_GAIN) @ right
