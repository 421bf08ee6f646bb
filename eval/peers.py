"""Other libraries' Kalman filters, each in its best form, for a model of `random_model` and data on its device.

Each maker gives a function that returns the filtered means once they are worked out. Compilation is left out, and one
covariance is shared across the batch unless steps are missing. A library is imported only when its maker is called.
"""

import os
from functools import partial

import numpy as np
import torch

# Otherwise JAX takes three quarters of the card's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def to_jax(tensor):
    import jax

    return jax.device_put(tensor.cpu().numpy(), jax.devices(tensor.device.type)[tensor.device.index or 0])


def dynamax_parameters(model):
    """dynamax takes another route when R is given as a diagonal, which is the slower one for a few sensors."""
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    identity = torch.eye(model.state_size).to(model.transition)
    noise = model.observation_cov if model.observation_size > model.state_size else model.observation_cov.diag()
    parts = (0 * identity[0], identity, model.transition, model.process_cov, model.observation, noise)
    return make_lgssm_params(*map(to_jax, parts))


def dynamax(model, y, *, parallel=False):
    """It takes no NaN, so at a missing step its sensors read nothing."""
    import jax
    from dynamax.linear_gaussian_ssm import inference, parallel_inference

    lgssm_filter = (parallel_inference if parallel else inference).lgssm_filter
    has_gaps = bool(y.isnan().any())

    def means(parameters, y):
        if has_gaps:
            is_read = ~jax.numpy.isnan(y)
            emissions = parameters.emissions._replace(weights=parameters.emissions.weights * is_read[..., None])
            parameters, y = parameters._replace(emissions=emissions), jax.numpy.nan_to_num(y)
        return lgssm_filter(parameters, y).filtered_means

    arguments = dynamax_parameters(model), to_jax(y)
    compiled = jax.jit(jax.vmap(means, (None, 0))).lower(*arguments).compile()
    return lambda: compiled(*arguments).block_until_ready()


def torchkf(model, y):
    import torch_kf

    filter = torch_kf.KalmanFilter(model.transition, model.observation, model.process_cov, model.observation_cov.diag())
    identity = torch.eye(model.state_size).to(y)
    if y.isnan().any():
        start = torch_kf.GaussianState(y.new_zeros(len(y), model.state_size, 1), identity.repeat(len(y), 1, 1))
        measures = y.transpose(0, 1)[..., None].contiguous()
        return lambda: filter.filter(start.clone(), measures, return_all=True).mean[..., 0].transpose(0, 1)
    # With the batch as columns of one mean, each step is one matrix product.
    columns = y.permute(1, 2, 0).contiguous()

    def run():
        state, means = torch_kf.GaussianState(y.new_zeros(model.state_size, len(y)), identity), []
        for step, measure in enumerate(columns):
            state = filter.update(filter.predict(state) if step else state, measure)
            means.append(state.mean)
        return torch.stack(means).permute(2, 0, 1)

    return run


def simd(model, y):
    import simdkalman

    parts = (model.transition, model.process_cov, model.observation, model.observation_cov.diag())
    filter, size = simdkalman.KalmanFilter(*(part.numpy() for part in parts)), model.state_size
    options = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}
    return lambda: filter.compute(y.numpy(), 0, np.zeros(size), np.eye(size), **options).filtered.states.mean


def as_array(means):
    return np.asarray(means.cpu() if isinstance(means, torch.Tensor) else means)


PEERS = {
    "dynamax": dynamax,
    "dynamax, parallel scan": partial(dynamax, parallel=True),
    "torch-kf": torchkf,
    "simdkalman": simd,
}
