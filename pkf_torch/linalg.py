"""Covariance factors, the optimal coupling and the Lyapunov solver, for singular matrices and with gradients."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C._functorch import get_dynamic_layer_stack_depth

# A variance below this share of its reference counts as zero.
RANK_TOLERANCE = 1e-12
# A Cholesky factor with a smaller squared pivot may be hiding a singular matrix.
SAFE_PIVOT = 1e-6
POLAR_TOLERANCE = 1e-14
_WELL_CONDITIONED = 1e-3
_MOST_MATRICES = 8192

# Maps eigenvalues to f(λ) and to the divided differences (f(λ_i) − f(λ_j)) / (λ_i − λ_j).
SpectralRule = Callable[[Tensor], tuple[Tensor, Tensor]]


def holds(condition: Tensor) -> bool:
    """Whether all of `condition` is true. Without values, as on the meta device, nothing is known to hold."""
    # Under vmap, one answer must serve all the items.
    return condition.device.type != "meta" and bool(torch.func.debug_unwrap(condition).all())


def occurs(condition: Tensor) -> bool:
    """Whether any of `condition` is true. Without values, nothing is known to occur."""
    return condition.device.type != "meta" and bool(torch.func.debug_unwrap(condition).any())


def needs_gradients(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def is_transformed(*tensors: Tensor) -> bool:
    """Whether this is inside `torch.func.grad`, or `vmap` batches any of the tensors. Nothing may be cached then."""
    if not torch.compiler.is_compiling() and not get_dynamic_layer_stack_depth():
        return False
    return any(torch.func.debug_unwrap(tensor) is not tensor for tensor in (torch.empty(0), *tensors))


def in_chunks(decompose: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor) -> tuple[Tensor, ...]:
    """Decompose a batch in pieces, since CUDA's routines fail on tens of thousands of matrices."""
    batch = matrices.shape[:-2]
    if batch.numel() <= _MOST_MATRICES:
        return tuple(decompose(matrices))
    pieces = [decompose(piece) for piece in matrices.flatten(0, -3).split(_MOST_MATRICES)]
    return tuple(torch.cat(parts).unflatten(0, batch) for parts in zip(*pieces, strict=True))


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).sum(-1)


def symmetrise(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def gram(root: Tensor) -> Tensor:
    return root @ root.mT


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    return outer @ inner @ outer.mT


def side_by_side(*matrices: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return torch.cat([matrix.expand(*batch, -1, -1) for matrix in matrices], -1)


def _finite(matrix: Tensor) -> Tensor:
    """An unstable model overflows far ahead in a plan. That must not stop the steps before from being planned."""
    return matrix.nan_to_num(0.0, 0.0, 0.0)


class _FirstDerivative(torch.autograd.Function):
    """Passes on a gradient that cannot itself be differentiated, and fails loudly if it is."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, matrix: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError("a perceptual filter, or one with a singular covariance, has no second derivative here.")


class _SpectralFunction(torch.autograd.Function):
    """Autograd through `eigh` divides by gaps between eigenvalues; divided differences need no gap."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, *rules: SpectralRule) -> tuple[Tensor, ...]:
        """The functions' values, then the eigenvectors, then each rule's slopes."""
        values, vectors = in_chunks(torch.linalg.eigh, _finite(matrix))
        mapped, slopes = zip(*(rule(values) for rule in rules), strict=True)
        return *((vectors * spectrum[..., None, :]) @ vectors.mT for spectrum in mapped), vectors, *slopes

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        working = output[len(inputs) - 1 :]
        ctx.mark_non_differentiable(*working)
        ctx.save_for_backward(inputs[0], *working)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        matrix, vectors, *slopes = ctx.saved_tensors
        rotated = [slope * sandwich(vectors.mT, gradient) for slope, gradient in zip(slopes, gradients, strict=False)]
        gradient = symmetrise(sandwich(vectors, sum(rotated[1:], rotated[0])))
        return _FirstDerivative.apply(gradient, matrix), *(None for _ in slopes)


def spectral(matrix: Tensor, *rules: SpectralRule) -> tuple[Tensor, ...]:
    """Functions of a symmetric matrix, from one eigendecomposition."""
    return _SpectralFunction.apply(matrix, *rules)[: len(rules)]


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, values, torch.inf).reciprocal()


def root_rule(tolerance: float = 0.0) -> SpectralRule:
    def rule(values: Tensor) -> tuple[Tensor, Tensor]:
        roots = torch.where(values > tolerance, values, 0).sqrt()
        return roots, _reciprocal(roots[..., None] + roots[..., None, :])

    return rule


def inverse_root_rule(tolerance: float = 0.0) -> SpectralRule:
    def rule(values: Tensor) -> tuple[Tensor, Tensor]:
        roots, slopes = root_rule(tolerance)(values)
        inverse = _reciprocal(roots)
        both, either = inverse[..., None] * inverse[..., None, :], inverse[..., None] + inverse[..., None, :]
        return inverse, torch.where(both > 0, -both * slopes, either**3)

    return rule


def rule_of(function: Callable[[Tensor], Tensor], derivative: Callable[[Tensor], Tensor]) -> SpectralRule:
    """The rule for any function. Between eigenvalues too close to divide by, the derivative stands in."""

    def rule(values: Tensor) -> tuple[Tensor, Tensor]:
        mapped, slopes, gaps = function(values), derivative(values), values[..., None] - values[..., None, :]
        apart = gaps.abs() > 1e-8 * values.abs().amax(-1)[..., None, None]
        differences = (mapped[..., None] - mapped[..., None, :]) / gaps
        return mapped, torch.where(apart, differences, (slopes[..., None] + slopes[..., None, :]) / 2)

    return rule


class Factor(NamedTuple):
    """cov = root root'. `whitener` maps a draw to white noise, with zeros where the covariance has no variance."""

    root: Tensor
    whitener: Tensor


def factor(cov: Tensor, reference: Tensor | None = None, tolerance: float = RANK_TOLERANCE) -> Factor:
    """Factor a covariance that may be singular.

    Rank is judged entry by entry against the variances in `reference` (by default, the covariance's own), so units
    do not matter.
    """
    variances = diagonal(cov) if reference is None else reference
    present = variances > 0
    scale = torch.where(present, variances, 1).sqrt()
    scale, inverse_scale = scale * present, present / scale
    unit = cov * (inverse_scale[..., None] * inverse_scale[..., None, :])
    identity = identity_like(cov)
    root, failed = torch.linalg.cholesky_ex(unit)
    regular = ((failed == 0) & (diagonal(root).square() > SAFE_PIVOT).all(-1))[..., None, None]
    if holds(regular):
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
    else:
        # Each item takes the same route as it would alone, so that a batch changes no result.
        root = torch.linalg.cholesky_ex(torch.where(regular, unit, identity)).L
        symmetric_root, symmetric_whitener = spectral(unit, root_rule(tolerance), inverse_root_rule(tolerance))
        whitener = torch.where(regular, torch.linalg.solve_triangular(root, identity, upper=False), symmetric_whitener)
        root = torch.where(regular, root, symmetric_root)
    return Factor(scale[..., None] * root, whitener * inverse_scale[..., None, :])


def _svd(matrix: Tensor) -> Sequence[Tensor]:
    if matrix.shape[-1] == 1:
        # Dividing by the largest entry keeps the squares in range.
        largest = matrix.abs().amax(-2, keepdim=True).clamp_min(torch.finfo(matrix.dtype).tiny)
        size = largest * torch.linalg.vector_norm(matrix / largest, dim=-2, keepdim=True)
        return matrix / size.clamp_min(torch.finfo(matrix.dtype).tiny), size[..., 0], torch.ones_like(size)
    # For many large, well-conditioned matrices, an eigendecomposition of M M' takes half as long.
    if matrix.shape[-1] >= matrix.shape[-2] >= 32 and matrix.shape[:-2].numel() > 8:
        sample = torch.linalg.svdvals(matrix.flatten(0, -3)[:: matrix.shape[:-2].numel() - 1])
        if holds(sample[:, -1] > 10 * _WELL_CONDITIONED * sample[:, 0]):
            squares, left = torch.linalg.eigh(gram(matrix))
            if holds(squares[..., 0] > _WELL_CONDITIONED**2 * squares[..., -1]):
                return left, squares.sqrt(), (left.mT @ matrix).div_(squares.sqrt()[..., None])
    return torch.linalg.svd(matrix, full_matrices=False)


class _Polar(torch.autograd.Function):
    """U V' over the singular values above a floor. Its derivative is a Sylvester solve, safe at repeated values."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, floor: Tensor) -> tuple[Tensor, ...]:
        """The polar factor, then the singular vectors and values that it was made from."""
        left, values, right = in_chunks(_svd, _finite(matrix))
        kept = values > floor[..., None]
        left = left * kept[..., None, :]
        right = right.mT * kept[..., None, :]
        return left @ right.mT, left, values * kept, right

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(inputs[0], *output[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *unused: Tensor) -> tuple[Tensor, None]:
        matrix, left, values, right = ctx.saved_tensors
        core = left.mT @ gradient @ right
        turn = (core - core.mT) * _reciprocal(values[..., None] + values[..., None, :])
        inverse = _reciprocal(values)[..., None, :]
        off_left = (gradient @ right - left @ core) * inverse
        off_right = (gradient.mT @ left - right @ core.mT) * inverse
        return _FirstDerivative.apply((left @ turn + off_left) @ right.mT + left @ off_right.mT, matrix), None


def polar(matrix: Tensor, size: Tensor | None = None) -> Tensor:
    """The partial isometry nearest to `matrix`. Rank is judged against `size`, by default the matrix's norm."""
    size = torch.linalg.matrix_norm(matrix) if size is None else size
    return _Polar.apply(matrix, POLAR_TOLERANCE * size.detach())[0]


def polar_by_products(matrix: Tensor) -> Tensor:
    """The polar factor, by Newton and Schulz's iteration: X -> (3 X − X X' X) / 2 takes each singular value towards 1.

    Scaling X first, as Chen and Chow do, makes the small ones grow faster. Any that are below 1e-7 of the matrix's norm
    are left short of 1. It has no sync, and its launches do not grow with the batch.
    """
    size = torch.linalg.matrix_norm(matrix, keepdim=True).clamp_min(torch.finfo(matrix.dtype).tiny)
    values = (matrix / size).flatten(0, -3)
    least = 1e-7
    while least < 1 - 1e-14:
        # With a larger scale, the largest values would fall so low that they lost digits.
        scale = min(math.sqrt(3 / (1 + least + least**2)), 1.69)
        values = torch.baddbmm(values, values, values.mT @ values, beta=1.5 * scale, alpha=-0.5 * scale**3)
        least = 1.5 * scale * least - 0.5 * (scale * least) ** 3
    return values.view(matrix.shape)


class Coupling(NamedTuple):
    """J = from_source e + from_noise ξ, where e is the white noise behind the source and ξ is fresh."""

    from_source: Tensor
    from_noise: Tensor


def couple(target_root: Tensor, source_root: Tensor, cost: Tensor | None = None) -> Coupling:
    """The J ~ N(0, L L') that maximises E[J' B z] for z = F e.

    With Y the polar factor of L' B F, J = L (Y e + (I − Y Y') ξ).
    """
    weighted = target_root.mT if cost is None else target_root.mT @ cost
    size = torch.linalg.matrix_norm(weighted.detach()) * torch.linalg.matrix_norm(source_root.detach())
    alignment = polar(weighted @ source_root, size)
    from_source = target_root @ alignment
    if holds(alignment.detach().square().sum((-2, -1)) > alignment.shape[-2] - 0.5):
        return Coupling(from_source, torch.zeros_like(target_root[..., :0]))
    return Coupling(from_source, target_root - from_source @ alignment.mT)


def spectral_radius(matrix: Tensor) -> Tensor:
    """The size of the largest eigenvalue, with no gradient."""
    (values,) = in_chunks(lambda matrices: [torch.linalg.eigvals(matrices)], matrix.detach())
    return values.abs().amax(-1)


def solve_lyapunov(transition: Tensor, source: Tensor) -> Tensor:
    """X = A X A' + S for a stable A, by doubling the number of terms of the series."""
    total, power = source, transition
    for _ in range(64):
        total, power = total + sandwich(power, total), power @ power
        if holds(power.abs() < 1e-18):
            break
    return symmetrise(total)
