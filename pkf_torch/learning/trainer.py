"""One small training loop, with validation, early stopping, checkpoints, resume and progress."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from pkf_torch.errors import InputError
from pkf_torch.runtime.progress import progress_bar
from pkf_torch.runtime.workers import has_joined, mean_over_workers, rank
from pkf_torch.storage import PathLike, blaming, open_model, save_model

_WARMUP_SHARE = 0.02
_COOLDOWN_SHARE = 0.5
# The first steps compile and fill caches, which would use up a short run's time.
_UNTIMED_STEPS = 12


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0
    scores: list[float] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)
    average: dict[str, Tensor] = field(default_factory=dict)


class _Objective(nn.Module):
    """DistributedDataParallel shares gradients only of what passes through a module's `forward`."""

    def __init__(self, module: nn.Module, loss: Callable[[int], Tensor]) -> None:
        super().__init__()
        self.module, self._loss = module, loss

    def forward(self, step: int) -> Tensor:
        return self._loss(step)


def train(
    module: nn.Module,
    loss: Callable[[int], Tensor],
    *,
    steps: int,
    learning_rate: float,
    validate: Callable[[], float] | None = None,
    every: int = 200,
    patience: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    optimiser: Callable[[list[nn.Parameter]], Optimizer] | None = None,
    average: float | None = None,
    seconds: float | None = None,
    keeps_best: bool = True,
    shares_gradients: bool = True,
) -> list[float]:
    """Minimise a loss over a module's parameters, and return the validation scores.

    The module ends with the weights that had the lowest score. In a process group it runs under
    DistributedDataParallel: let each worker's `loss` draw its own data.

    Args:
        module: its parameters that take gradients are trained.
        loss: takes the number of the step.
        steps: how many to take.
        learning_rate: the highest. It rises at first, and falls to zero over the second half.
        validate: scores the module as it is; lower is better.
        every: the steps between validations and checkpoints.
        patience: stop after this many validations without a new best.
        checkpoint: a file for the weights and the optimiser's state. One that exists is resumed.
        progress: show a bar.
        optimiser: makes one from the parameters, in place of Adam.
        average: the decay at each step of a moving average of the weights, which is then what is validated and kept.
        seconds: train for this long, if `steps` do not end it first. The learning rate follows whichever is nearer.
        keeps_best: if false, the module ends with the last weights, whatever their score.
        shares_gradients: false if, in a process group, `loss` has the workers' mean gradient already.
    """
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    stepper = _adam(parameters) if optimiser is None else optimiser(parameters)
    done = resume(checkpoint, steps, module, stepper)
    trained = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
    if average is not None and not done.average:
        done.average = dict(trained)
    done.average = {name: value.detach().to(trained[name], copy=True) for name, value in done.average.items()}
    objective: nn.Module = _Objective(module, loss)
    if has_joined() and shares_gradients:
        objective = DistributedDataParallel(objective, find_unused_parameters=True, broadcast_buffers=False)
    started, first_timed = time.monotonic(), done.step + _UNTIMED_STEPS
    with progress_bar(None, "training", shown=progress and rank() == 0, total=steps, initial=done.step) as bar:
        while (share := _share_done(done, steps, seconds)) < 1 and not _stalled(done.scores, patience):
            for group in stepper.param_groups:
                group["lr"] = learning_rate * _schedule(share, share + 1 / steps)
            stepper.zero_grad()
            objective(done.step).backward()
            norm = nn.utils.clip_grad_norm_(parameters, 1.0)
            if seconds is not None:
                # Workers must stop at the same step.
                lap, started = time.monotonic() - started, time.monotonic()
                done.seconds += float(mean_over_workers(lap)) * (done.step >= first_timed)
            is_due = (done.step + 1) % every == 0 or _share_done(replace(done, step=done.step + 1), steps, seconds) >= 1
            # Looking would hold a GPU up. Weights that are not finite stay so, and are found before they are saved.
            if (norm.is_cpu or is_due) and not norm.isfinite():
                raise FloatingPointError(f"the gradient is not finite at step {done.step}: lower the learning rate.")
            stepper.step()
            done.step += 1
            bar.update()
            if average is not None:
                # A young average forgets sooner, or it would keep the first weights.
                weight = max(1 - average, 9 / (8 + done.step))
                for name, mean in done.average.items():
                    mean.lerp_(trained[name].detach(), weight)
            if is_due and validate is not None:
                bar.set_postfix(validation=f"{_validate(module, validate, done):.4f}")
            if is_due:
                save(checkpoint, done, module, stepper)
    module.load_state_dict(module.state_dict() | ((keeps_best and done.best) or done.average))
    return done.scores


@torch.no_grad()
def _validate(module: nn.Module, validate: Callable[[], float], done: Progress) -> float:
    """Score the averaged weights, if there are any, and note them if they are the best."""
    current = copy.deepcopy(module.state_dict())
    module.load_state_dict(current | done.average)
    score = float(mean_over_workers(validate()))
    if score < min(done.scores, default=math.inf):
        done.best = copy.deepcopy(module.state_dict())
    done.scores.append(score)
    module.load_state_dict(current)
    return score


def _adam(parameters: list[nn.Parameter]) -> Optimizer:
    return torch.optim.Adam(parameters, betas=(0.9, 0.98), foreach=True)


def _share_done(done: Progress, steps: int, seconds: float | None) -> float:
    return max(done.step / steps, 0 if seconds is None else done.seconds / seconds)


def _schedule(before: float, after: float) -> float:
    """For a step from one share of the training to another."""
    return min(1.0, after / _WARMUP_SHARE, (1 - before) / _COOLDOWN_SHARE)


def _stalled(scores: list[float], patience: int | None) -> bool:
    return patience is not None and len(scores) > patience and min(scores[-patience:]) >= min(scores[:-patience])


def save(path: PathLike | None, done: Progress, module: nn.Module, optimiser: Optimizer | None = None) -> None:
    if path is None or rank() != 0:
        return
    held: dict[str, Tensor] = {}

    def hold(tensor: Tensor) -> str:
        name = str(len(held))
        held[name] = tensor
        return f"optimiser/{name}"

    # The settings hold the optimiser's state, with a name in the place of each tensor.
    state = None if optimiser is None else tree_map_only(Tensor, hold, optimiser.state_dict())
    groups = {"module": module.state_dict(), "best": done.best, "average": done.average, "optimiser": held}
    tensors = {f"{group}/{name}": value for group, values in groups.items() for name, value in values.items()}
    # A product's rounding depends on its factors' order in memory, which the file does not keep.
    orders = {name: value.dim_order() for name, value in tensors.items() if not value.is_contiguous()}
    settings = {"step": done.step, "seconds": done.seconds, "scores": done.scores, "optimiser": state, "orders": orders}
    save_model(path, "checkpoint", tensors, settings)


def resume(path: PathLike | None, steps: int, module: nn.Module, optimiser: Optimizer | None = None) -> Progress:
    """Load the checkpoint, if there is one."""
    if path is None or not Path(path).exists():
        return Progress()
    with open_model(path, "checkpoint") as (tensors, settings):
        for name, order in settings.get("orders", {}).items():
            value = tensors[name]
            tensors[name] = torch.empty_permuted(value.shape, order, dtype=value.dtype).copy_(value)
        groups: dict[str, dict[str, Tensor]] = {"best": {}, "average": {}}
        for key, value in tensors.items():
            group, name = key.split("/", 1)
            groups.setdefault(group, {})[name] = value
        weights = groups.pop("module")
        done = Progress(
            settings["step"],
            settings.get("seconds", 0.0),
            settings["scores"],
            groups.pop("best"),
            groups.pop("average"),
        )
        # Formats 1 and 2 kept only Adam's moments, in a group for each parameter.
        state = settings.get("optimiser") or {"state": {name.removeprefix("adam"): groups[name] for name in groups}}
        state = tree_map_only(str, lambda name: tensors.get(name, name), state)
        moments = {int(index): values for index, values in state["state"].items()}
    saved, own = ({name: value.shape for name, value in part.items()} for part in (weights, module.state_dict()))
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if saved != own or any(index >= len(trained) for index in moments):
        name = min((name for name in saved | own if saved.get(name) != own.get(name)), default="what is trained")
        raise InputError(f"{path} is a checkpoint of another network, which differs in {name}: name another file.")
    with blaming(path, "checkpoint"):
        module.load_state_dict(weights)
        if optimiser is not None:
            optimiser.load_state_dict(optimiser.state_dict() | state | {"state": moments})
    if done.step >= steps:
        warnings.warn(f"{path} holds finished training, which is used: delete it to train anew.", stacklevel=3)
    return done
