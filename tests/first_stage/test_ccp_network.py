import random

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ddc_lightning.errors import EstimationWarning, InputError
from ddc_lightning.first_stage import regression_network
from ddc_lightning.first_stage.ccp_network import fit_ccp_network, network_ccp


@pytest.fixture(scope="module")
def choices():
    grid = pd.MultiIndex.from_product([["north", "south"], range(100)], names=["region", "age"])
    states = grid.to_frame(index=False)
    age, north = states["age"].to_numpy() / 100, (states["region"] == "north").to_numpy()
    scores = torch.tensor(np.stack([0 * age, 4 * age - 2 + north, np.sin(5 * age)], 1))
    available = torch.ones(200, 3, dtype=torch.bool)
    available[age < 0.2, 2] = False
    truth = scores.masked_fill(~available, -torch.inf).softmax(1)
    visits = np.where(np.arange(200) % 7, 100, 0)
    counts = torch.tensor(np.random.default_rng(0).multinomial(visits, truth.numpy())).double()
    return states, counts, available, truth


def test_the_network_beats_frequencies_and_fills_in_unvisited_states(choices, tmp_path):
    states, counts, available, truth = choices
    fit = fit_ccp_network(states, counts, available, log_dir=tmp_path)
    errors = (torch.from_numpy(fit.values) - truth).abs()
    visited = counts.sum(1) > 0
    frequency_error = (counts / 100 - truth)[visited].abs().mean()
    assert fit.converged and fit.loss < fit.constant_loss
    assert errors[visited].mean() < frequency_error / 2
    assert errors[~visited].mean() < frequency_error / 2
    assert (fit.values[~available] == 0).all()
    np.testing.assert_allclose(fit.values.sum(1), 1, atol=1e-14)
    events = EventAccumulator(str(tmp_path / "first_stage" / "choice_probabilities")).Reload()
    for curve in ("training_loss", "validation_loss"):
        assert len(events.Scalars(f"choice_probabilities/{curve}")) == fit.epochs


@pytest.mark.filterwarnings("error")
def test_training_is_silent_repeatable_and_leaves_global_generators_alone(
    choices, capfd, caplog, monkeypatch
):
    monkeypatch.setattr(regression_network, "_PATIENCE", 0)
    monkeypatch.setattr(regression_network, "_MAX_EPOCHS", 2)
    states, counts, available, _ = choices

    def generators():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = generators()
    first, again, other = (network_ccp(states, counts / 3, available, seed=s) for s in (0, 0, 1))
    assert generators() == before
    assert first.dtype == torch.float64
    assert first.equal(again) and not first.equal(other)
    assert capfd.readouterr() == ("", "") and not caplog.records


def test_running_out_of_epochs_is_reported(choices, monkeypatch):
    monkeypatch.setattr(regression_network, "_MAX_EPOCHS", 2)
    with pytest.warns(EstimationWarning, match="NOT CONVERGED"):
        network_ccp(*choices[:3])


def test_a_single_observation_gives_probabilities():
    ccp = network_ccp(pd.DataFrame({"state": [0, 1]}), torch.tensor([[1.0, 0], [0, 0]]))
    assert (ccp >= 0).all() and ccp[0, 0] > 0.5


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([[1, 1]], "one row for each"),
        ([[0, 0], [0, 0]], "some choices"),
        ([[1, -1], [1, 1]], "neg"),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with pytest.raises(InputError, match=message):
        network_ccp(pd.DataFrame({"state": [0, 1]}), torch.tensor(counts))
