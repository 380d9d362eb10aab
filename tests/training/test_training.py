from itertools import repeat

import lightning
import numpy as np
import pytest
import torch

from ddc_lightning import EstimationModule, EstimationWarning, estimate
from ddc_lightning.estimators.initial import draw_start
from ddc_lightning.estimators.starts import Starts
from ddc_lightning.optimizers.base import Status
from ddc_lightning.trainers import quiet_trainer
from tests.models import toy


@pytest.fixture(scope="module")
def model():
    return toy(states=24)


def fit(module, problem, **options):
    with quiet_trainer(max_epochs=1, **options) as trainer:
        trainer.fit(module, repeat(problem, 1000))
    return trainer


def test_a_users_trainer_gets_the_same_estimate_and_a_float64_checkpoint(model, tmp_path):
    class Losses(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            losses.append(float(trainer.callback_metrics["loss"]))

    problem, utility, losses = model.sample(), model.network(), []
    module = EstimationModule(utility, starts=3)
    trainer = fit(module, problem, callbacks=[Losses()])
    assert 1 < len(losses) < 1000 and losses == sorted(losses, reverse=True)
    torch.testing.assert_close(module.cells(), estimate(problem, utility, "ufxp", starts=3).cells)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = EstimationModule.load_from_checkpoint(
        tmp_path / "last.ckpt", utility=utility, weights_only=True
    )
    assert loaded.theta.dtype == torch.float64 and torch.equal(loaded(), module())


def test_a_start_depends_on_its_seed_and_number_alone(model):
    utility = model.network()
    many, one = EstimationModule(utility, starts=5), EstimationModule(utility, starts=[3])
    assert torch.equal(many.theta[3], one.theta[0])
    assert not torch.equal(draw_start(utility, 1, 3), one.theta[0])


def test_a_dead_start_is_redrawn(model):
    utility = model.network(zero_at={"b": 0}, nonnegative=True)
    dead = torch.zeros(1, utility.n_parameters, dtype=torch.float64)
    module = EstimationModule(utility, starts=1, initial=dead)
    fit(module, model.sample())
    assert module.redraws[0] >= 1
    assert utility.dead(module.theta)[0] == (module.starts.status[0] == Status.dead)


def test_running_out_of_iterations_is_not_convergence(model):
    optimizer = {"name": "lm", "max_iterations": 2}
    with pytest.warns(EstimationWarning, match="iteration_limit"):
        result = estimate(model.sample(), model.network(), "ufxp", optimizer, starts=2)
    assert not result.converged
    assert set(result.starts["status"]) == {"iteration_limit"}


@pytest.mark.parametrize(
    ("rule", "members"), [("best", [2]), ("near_best", [2, 0]), ("better_half", [2, 0, 4])]
)
def test_ensemble_rules_pass_over_dead_and_infinite_starts(rule, members):
    objective = torch.tensor([100.4, 300, 100, np.inf, 100.6, 1, 200])
    status = torch.full((7,), Status.converged)
    status[5] = Status.dead
    starts = Starts(torch.arange(7), torch.zeros(7, 1), objective, status, torch.ones(7))
    assert starts.members(rule).tolist() == members


def test_a_poor_fit_from_one_start_is_flagged(model):
    network_alone = model.network().terms[1]
    with pytest.warns(EstimationWarning, match="poor local minimum"):
        estimate(model.sample(), network_alone, "ufxp", starts=1)
