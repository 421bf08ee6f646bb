"""Models for tests, and answers that do not come from the library's recursions."""

import json
from pathlib import Path

import pytest
import torch

import pkf_torch as pkf
from pkf_torch import native

REFERENCE = json.loads((Path(__file__).parent / "reference_errors.json").read_text())
PARTS = ("transition", "observation", "process_cov", "observation_cov", "initial_cov")

# .ci/run fails before the tests if the kernels were not built.
_NO_KERNELS = native.why_not("sweep", torch.ones(1, dtype=torch.float64))
needs_kernels = pytest.mark.skipif(_NO_KERNELS is not None, reason=str(_NO_KERNELS))


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def reference(name):
    """A model with independently computed errors, its number of steps and its observed steps."""
    case = REFERENCE[name]
    observed = [step not in case["unobserved"] for step in range(case["steps"])]
    return pkf.LinearGaussianModel(*(case[part] for part in PARTS)), case["steps"], observed


def random_parts(states=3, sensors=2, *, seed=0, batch=(), ranks=(None, None, None)):
    generator = seeded(seed)

    def normal(*shape):
        return torch.randn(*batch, *shape, generator=generator, dtype=torch.float64)

    def covariance(size, rank):
        root = normal(size, size + 2 if rank is None else rank)
        return root @ root.mT / size

    transition = normal(states, states)
    return {
        "transition": 0.9 * transition / torch.linalg.eigvals(transition).abs().amax(-1)[..., None, None],
        "observation": normal(sensors, states),
        "process_cov": covariance(states, ranks[0]),
        "observation_cov": covariance(sensors, ranks[1]),
        "initial_cov": covariance(states, ranks[2]),
        "initial_mean": normal(states),
    }


def random_model(*sizes, **options):
    return pkf.LinearGaussianModel(**random_parts(*sizes, **options))


def joint_gaussian(model, steps, controls=None):
    """The mean and covariance of (all states, all observations), built as one dense matrix."""

    def part(name, step):
        value = getattr(model, name)
        return 0 if value is None else value[step] if name in model.time_varying else value

    def dense(cov, size):
        return cov if cov.ndim == 2 else torch.diag(cov.expand(size))

    n, m = model.state_size, model.observation_size
    mixing = torch.eye(steps * n, dtype=torch.float64).view(steps, n, steps * n)
    means = [part("initial_mean", 0) + torch.zeros(n, dtype=torch.float64)]
    for step in range(1, steps):
        mixing[step] += part("transition", step) @ mixing[step - 1]
        push = 0 if controls is None else part("control", step) @ controls[step]
        means.append(part("transition", step) @ means[-1] + part("transition_offset", step) + push)
    shocks = [dense(part("process_cov", step) if step else model.initial_cov, n) for step in range(steps)]
    mixing = mixing.flatten(0, 1)
    state_cov = mixing @ torch.block_diag(*shocks) @ mixing.T
    sensing = torch.block_diag(*(part("observation", step) for step in range(steps)))
    noise = torch.block_diag(*(dense(part("observation_cov", step), m) for step in range(steps)))
    seen = [part("observation", step) @ means[step] + part("observation_offset", step) for step in range(steps)]
    both = torch.cat([torch.eye(steps * n), sensing])
    return torch.cat(means + seen), both @ state_cov @ both.T + torch.block_diag(0 * state_cov, noise)


def condition(model, y, upto, controls=None):
    """The mean (time, n) and joint covariance of all states, given what is not NaN in y[:upto]."""
    steps, split = len(y), len(y) * model.state_size
    mean, cov = joint_gaussian(model, steps, controls)
    values = y[:upto].flatten()
    index = (~values.isnan()).nonzero()[:, 0]
    given = index + split
    gain = cov[:split, given] @ torch.linalg.pinv(cov[given][:, given], hermitian=True, rtol=1e-11)
    state_mean = mean[:split] + gain @ (values[index] - mean[given])
    return state_mean.view(steps, -1), cov[:split, :split] - gain @ cov[given, :split]


def exact_output(filter, model, steps, mask=None):
    """The output's mean and joint covariance, and its error at each step, without sampling.

    The filter is affine in y and its noise, so running it on unit vectors gives its matrix.
    """
    n, m, size = model.state_size, model.observation_size, filter.noise_size
    probes = torch.eye(steps * (m + size) + 1, steps * (m + size), dtype=torch.float64)
    y = probes[:, : steps * m].view(-1, steps, m)
    y = y if mask is None else torch.where(mask, y, torch.nan)
    output = filter(y, noise=probes[:, steps * m :].view(len(y), steps, size)).flatten(1)
    from_y, from_noise = (output[:-1] - output[-1]).T.split([steps * m, steps * size], 1)
    mean, cov = joint_gaussian(model, steps)
    split = steps * n
    fresh = from_noise @ from_noise.T
    miss = torch.cat([-torch.eye(split), from_y], 1)
    error = (miss @ cov @ miss.T + fresh).diagonal().view(steps, n).sum(1)
    return output[-1] + from_y @ mean[split:], from_y @ cov[split:, split:] @ from_y.T + fresh, error


def assert_near(actual, expected, tolerance=1e-8):
    """Equal to within a share of the largest expected value."""
    expected = torch.as_tensor(expected).to(actual)
    scale = float(expected.detach().abs().max()) if expected.numel() else 1.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale + 1e-300)


def missed(reason):
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)
