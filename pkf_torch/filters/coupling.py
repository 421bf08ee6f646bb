"""The optimal coupling at each step of a plan."""

import torch
from torch import Tensor

from pkf_torch import native
from pkf_torch.linalg import POLAR_TOLERANCE, Coupling, couple, is_transformed, needs_gradients, polar_by_products
from pkf_torch.statespace.schedule import align, batch_of, by_item, longest, map_steps

# CUDA decomposes larger matrices one at a time, each with many launches of its own and a wait.
_MOST_BATCHED = 32
_CONVERGED = 1e-10


def couple_steps(target_root: Tensor, source_root: Tensor, cost: Tensor) -> Coupling:
    """`couple`, for schedules."""
    schedules = {"target_root": target_root, "source_root": source_root, "cost": cost}
    size, sources = source_root.shape[-2:]
    if native.is_supported("couple", source_root, target_root, cost, n=size, m=sources):
        return _couple_natively(schedules)
    is_large = sources > _MOST_BATCHED and not source_root.is_cpu and not source_root.is_meta
    if is_large and not needs_gradients(*schedules.values()) and not is_transformed(*schedules.values()):
        coupling = _couple_by_products(*align(*schedules.values()))
        if coupling is not None:
            return coupling
    return map_steps(couple, *schedules.values())


def _couple_by_products(target_root: Tensor, source_root: Tensor, cost: Tensor) -> Coupling | None:
    """None if some step is too badly conditioned, or has a rank that its sensors do not show."""
    weighted = target_root.mT @ cost @ source_root
    alignment = polar_by_products(weighted)
    # The singular values rise towards 1, so their squares add up to the rank only once all are there.
    rank = weighted.any(-2).sum(-1)
    shortfall = (rank - torch.linalg.matrix_norm(alignment).square()).abs()
    worst, least_rank = torch.stack([shortfall.max(), rank.min()]).cpu().tolist()
    if not worst < _CONVERGED:
        return None
    from_source = target_root @ alignment
    if least_rank == target_root.shape[-1]:
        return Coupling(from_source, target_root[..., :0])
    return Coupling(from_source, target_root - from_source @ alignment.mT)


def _couple_natively(schedules: dict[str, Tensor]) -> Coupling:
    size = schedules["cost"].shape[-1]
    batch = batch_of(schedules.values())
    *coupling, least_rank = native.call(
        "couple",
        **{name: by_item(schedule, batch) for name, schedule in schedules.items()},
        tolerance=POLAR_TOLERANCE,
        models=batch.numel(),
        steps=longest(schedules.values()),
        workers=torch.get_num_threads(),
    )
    from_source, from_noise = (schedule.view(*batch, *schedule.shape[1:]) for schedule in coupling)
    return Coupling(from_source, from_noise if least_rank.item() < size else from_noise[..., :1, :, :0])
