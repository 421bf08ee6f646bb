import pytest
from catalogue import roughly_planned

from pkf_torch.filters.recursive import filter
from pkf_torch.linalg import is_transformed
from pkf_torch.runtime.records import tensors_in

_PRICES = {}


@pytest.fixture(autouse=True)
def _plan_each_rough_task_once(monkeypatch):
    """The suites that run every filter would solve the same few tasks a hundred times."""
    plan_prices = filter.plan_prices

    def remembered(task, budget):
        if budget.iterations != roughly_planned.keywords["iterations"] or is_transformed():
            return plan_prices(task, budget)
        key = budget, task.steady, *((part.shape, part.numpy(force=True).tobytes()) for part in tensors_in(task))
        if key not in _PRICES:
            _PRICES[key] = plan_prices(task, budget)
        return _PRICES[key]

    monkeypatch.setattr(filter, "plan_prices", remembered)
