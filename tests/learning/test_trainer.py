import pytest
import torch
from helpers import assert_near

from pkf_torch.learning.trainer import train


def fit(stop_at=None, **options):
    module = torch.nn.ParameterList([torch.zeros(2)])

    def loss(step):
        if step == stop_at:
            raise KeyboardInterrupt
        return (module[0] - torch.tensor([1.0, -2.0])).square().sum()

    def validate():
        return float((module[0] - torch.tensor([0.5, -0.5])).square().sum())

    options["validate"] = validate if options.pop("validated", False) else None
    return train(module, loss, steps=200, learning_rate=0.05, every=5, progress=False, **options), module[0].detach()


def test_resuming_gives_what_an_unbroken_run_does(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(stop_at=23, checkpoint=tmp_path / "checkpoint")
    resumed = fit(stop_at=3, checkpoint=tmp_path / "checkpoint")[1]
    assert torch.equal(resumed, fit()[1])
    assert_near(resumed, [1, -2], 0.01)


def test_early_stopping_keeps_the_best_weights():
    scores, weights = fit(validated=True, patience=3)
    assert len(scores) == scores.index(min(scores)) + 4
    assert float((weights - torch.tensor([0.5, -0.5])).square().sum()) == min(scores)
