"""One small training loop, with validation, early stopping, checkpoints, resume and progress."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from pkf_torch.errors import InputError
from pkf_torch.progress import progress_bar
from pkf_torch.storage import PathLike, blaming, open_model, save_model
from pkf_torch.workers import has_joined, mean_over_workers, rank

_WARMUP_SHARE = 0.02
_COOLDOWN_SHARE = 0.5


@dataclass
class Progress:
    step: int = 0
    scores: list[float] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)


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
) -> list[float]:
    """Minimise `loss(step)` with Adam over the module's parameters, and return the validation scores.

    Every `every` steps the module is validated (lower is better) and saved to `checkpoint`; a checkpoint that
    exists is resumed. Training stops after `patience` validations without a new best, and the module ends
    with its best weights.

    `optimiser` makes another optimiser from the parameters. Only Adam's moments are kept in a checkpoint.

    In a process group it runs under DistributedDataParallel: let each worker's `loss` draw its own data.
    """
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    stepper = _adam(parameters) if optimiser is None else optimiser(parameters)
    done = resume(checkpoint, steps, module, stepper)
    objective: nn.Module = _Objective(module, loss)
    if has_joined():
        objective = DistributedDataParallel(objective, find_unused_parameters=True, broadcast_buffers=False)
    with progress_bar(None, "training", shown=progress and rank() == 0, total=steps, initial=done.step) as bar:
        while done.step < steps and not _stalled(done.scores, patience):
            for group in stepper.param_groups:
                group["lr"] = learning_rate * _schedule(done.step, steps)
            stepper.zero_grad()
            objective(done.step).backward()
            if not nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
                raise FloatingPointError(f"the gradient is not finite at step {done.step}: lower the learning rate.")
            stepper.step()
            done.step += 1
            bar.update()
            if done.step % every and done.step < steps:
                continue
            if validate is not None:
                with torch.no_grad():
                    score = float(mean_over_workers(validate()))
                if score < min(done.scores, default=math.inf):
                    done.best = {name: value.clone() for name, value in module.state_dict().items()}
                done.scores.append(score)
                bar.set_postfix(validation=f"{score:.4f}")
            save(checkpoint, done, module, stepper)
    if done.best:
        module.load_state_dict(done.best)
    return done.scores


def _adam(parameters: list[nn.Parameter]) -> Optimizer:
    return torch.optim.Adam(parameters, betas=(0.9, 0.98), foreach=True)


def _schedule(step: int, steps: int) -> float:
    return min(1.0, (step + 1) / (_WARMUP_SHARE * steps), (steps - step) / (_COOLDOWN_SHARE * steps))


def _stalled(scores: list[float], patience: int | None) -> bool:
    return patience is not None and len(scores) > patience and min(scores[-patience:]) >= min(scores[:-patience])


def save(path: PathLike | None, done: Progress, module: nn.Module, optimiser: Optimizer | None = None) -> None:
    if path is None or rank() != 0:
        return
    groups = {"module": module.state_dict(), "best": done.best}
    if isinstance(optimiser, torch.optim.Adam):
        groups |= {f"adam{index}": moments for index, moments in optimiser.state_dict()["state"].items()}
    tensors = {f"{group}/{name}": value for group, values in groups.items() for name, value in values.items()}
    save_model(path, "checkpoint", tensors, {"step": done.step, "scores": done.scores})


def resume(path: PathLike | None, steps: int, module: nn.Module, optimiser: Optimizer | None = None) -> Progress:
    """Load the checkpoint, if there is one."""
    if path is None or not Path(path).exists():
        return Progress()
    with open_model(path, "checkpoint") as (tensors, settings):
        groups: dict[str, dict[str, Tensor]] = {"best": {}}
        for key, value in tensors.items():
            group, name = key.split("/", 1)
            groups.setdefault(group, {})[name] = value
        weights = groups.pop("module")
        done = Progress(settings["step"], settings["scores"], groups.pop("best"))
        moments = {int(group.removeprefix("adam")): values for group, values in groups.items()}
    saved, own = ({name: value.shape for name, value in part.items()} for part in (weights, module.state_dict()))
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    if saved != own or any(index >= len(trained) for index in moments):
        name = min((name for name in saved | own if saved.get(name) != own.get(name)), default="what is trained")
        raise InputError(f"{path} is a checkpoint of another network, which differs in {name}: name another file.")
    with blaming(path, "checkpoint"):
        module.load_state_dict(weights)
        if optimiser is not None:
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
    if done.step >= steps:
        warnings.warn(f"{path} holds finished training, which is used: delete it to train anew.", stacklevel=3)
    return done
