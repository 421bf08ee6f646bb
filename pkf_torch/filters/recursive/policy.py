"""One step of the recursive filter's plan: how much of what is known to spend now, and what that leaves over.

What is known is z = A υ + u = F e: the leftover and the Kalman update, with e white. The output's process noise is
J = L j, where j = W' e + (I − W'W)^½ ξ. For any contraction W, j is white and independent of the past, so the output
has the model's distribution. The leftover is carried as white noise v with υ = G v, so that no gain amplifies rounding.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pkf_torch.linalg import factor, gram, identity_like, polar, rule_of, side_by_side, spectral

# A share this near 1 is spent whole.
_ALL = 1 - 1e-12
# Leftovers are dropped below about 1e-7 of what is known: `polar` judges rank at 1e-14 of the size it is given.
_DROPPED = 1e7

_POSITIVE_ROOT = rule_of(
    lambda values: values.relu().sqrt(), lambda values: torch.where(values > 0, values.rsqrt() / 2, 0)
)
_CLIP = rule_of(
    lambda values: torch.where(values < _ALL, 1, values.rsqrt()),
    lambda values: torch.where(values < _ALL, 0, -(values**-1.5) / 2),
)
_REST = rule_of(
    lambda values: torch.where(values < _ALL, 1 - values, 0).sqrt(),
    lambda values: torch.where(values < _ALL, -(1 - values).rsqrt() / 2, 0),
)


# A leftover that changes by less than this has converged.
SETTLED = 1e-9


class Policy(NamedTuple):
    """A planned policy's schedules."""

    worth: Tensor
    price: Tensor
    memory: Tensor


class Spending(NamedTuple):
    """`to_process_noise` maps (v, white innovation, ξ) to J, and `renewal` to the next v. `spent` is Cov(z, j)."""

    leftover_root: Tensor
    to_process_noise: Tensor
    renewal: Tensor
    spent: Tensor


def by_price(
    leftover_root: Tensor,
    transition: Tensor,
    update_root: Tensor,
    process_root: Tensor,
    worth: Tensor,
    price: Tensor,
    memory: Tensor,
) -> Spending:
    """Spend what is worth its price Ω: W = K⁻¹ G, with G = F' B L and K = F' Ω F, as far as ‖W‖ ≤ 1 allows.

    Held back so, W = (G G' + (K² − G G')₊)^-½ G. With no price and no memory this is the PKF.
    """
    known = side_by_side(memory * transition @ leftover_root, update_root)
    root, whitener = factor(gram(known))
    earning, paying = root.mT @ worth @ process_root, root.mT @ price @ root
    (unspent,) = spectral(gram(paying) - gram(earning), _POSITIVE_ROOT)
    share = (whitener @ known).mT @ polar(side_by_side(earning, unspent))[..., : earning.shape[-1]]
    return _spend(known, share, process_root)


def by_coefficients(
    leftover_root: Tensor,
    transition: Tensor,
    update_root: Tensor,
    process_root: Tensor,
    from_update: Tensor,
    from_leftover: Tensor,
) -> Spending:
    """J = Π u + Φ A υ + noise, the paper's equation 18."""
    carried = transition @ leftover_root
    wanted = side_by_side(from_leftover @ carried, from_update @ update_root)
    return _spend(side_by_side(carried, update_root), (factor(gram(process_root)).whitener @ wanted).mT, process_root)


def _spend(known: Tensor, share: Tensor, process_root: Tensor) -> Spending:
    clip, rest = spectral(gram(share.mT), _CLIP, _REST)
    share = share @ clip
    # (I − W W')^½ = I − W (I + (I − W'W)^½)⁻¹ W'.
    turned = torch.linalg.solve_ex(identity_like(rest) + rest, share.mT).result
    spent = known @ share
    left = known - spent @ turned
    basis = polar(left, _DROPPED * torch.linalg.matrix_norm(known))
    reach = basis @ share
    to_process_noise = process_root @ side_by_side(share.mT, rest)
    return Spending(left @ basis.mT, to_process_noise, side_by_side(basis - reach @ turned, -reach), spent)
