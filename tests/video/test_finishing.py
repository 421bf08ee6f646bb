"""Training the parts that work on restored frames."""

import pytest
import torch
from footage import moving_picture

from pkf_torch.video import Restorer
from pkf_torch.video.training.banks import fill_bank
from pkf_torch.video.training.finishing import train_smoother, train_smoothers_refiner, train_upscaler
from pkf_torch.video.training.synthetic import ClipMaker


@pytest.mark.parametrize(
    ("trainer", "part", "trained"),
    [
        (train_upscaler, "upscaler", lambda name: name.startswith("upscaler")),
        (train_smoother, "smoother", lambda name: name.startswith("smoother") and "refiner" not in name),
        (train_smoothers_refiner, "smoother", lambda name: name.startswith("smoother.refiner")),
    ],
)
def test_a_phase_moves_all_its_own_weights_and_no_others(trainer, part, trained):
    restorer = Restorer.pretrained(lookahead=1)
    before = {name: value.clone() for name, value in restorer.named_parameters()}
    maker = ClipMaker(list(moving_picture(1, 128, 128)))
    trainer(getattr(restorer, part), restorer.network, maker, seed=0, steps=1, learning_rate=1e-3)
    moved = {name for name, value in restorer.named_parameters() if not torch.equal(value, before[name])}
    assert moved == set(filter(trained, before))


def test_a_draw_that_gives_nothing_is_not_made_again():
    seen = []

    def draw(sampler):
        seen.append(sampler.uniform(0, 1))
        return [(torch.zeros(1),)] * (len(seen) > 2)

    assert len(fill_bank(draw, 2, 0, progress=False)) == 2
    assert len(set(seen)) == 4
