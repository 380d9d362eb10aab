"""The store's laws of motion, against the tables in the paper's appendix."""

import numpy as np
import pytest

from ddc_lightning import InventoryDataModule
from ddc_lightning.data.inventory.model import Store

LOW = [
    [95, 5, 0, 0, 0, 0], [25, 70, 5, 0, 0, 0], [0, 25, 70, 5, 0, 0],
    [0, 0, 5, 70, 25, 0], [0, 0, 0, 5, 70, 25], [0, 0, 0, 0, 5, 95],
]  # fmt: skip
HIGH = [
    [90, 10, 0, 0, 0, 0], [25, 65, 10, 0, 0, 0], [0, 25, 65, 10, 0, 0],
    [0, 0, 5, 65, 30, 0], [0, 0, 0, 5, 65, 30], [0, 0, 0, 0, 5, 95],
]  # fmt: skip


@pytest.mark.parametrize(("scale", "threshold"), [(1, 14), (10, 149)])
def test_the_kernel_has_the_papers_tables_and_thresholds(scale, threshold):
    store = Store(scale)
    factors = store.true_kernel().factors
    expected = [LOW] * threshold + [HIGH] * (30 * scale - threshold)
    np.testing.assert_allclose(100 * factors["r"].table, expected, atol=1e-12)
    np.testing.assert_allclose(30 * factors["o"].table, [[28, 1, 1], [1, 28, 1], [1, 1, 28]])
    np.testing.assert_allclose(store.mean_demand / scale, [4.5, 6, 7.5, 9, 10.5, 12])
    assert list(store.orders / scale) == [0, 6, 12, 18]


def test_the_first_stage_finds_the_threshold_in_the_rows(monkeypatch):
    monkeypatch.setattr(Store, "high_stock", (np.arange(30) >= 10).astype(int))
    data = InventoryDataModule(observations=100_000)
    assert len(data._rows)
    monkeypatch.delattr(Store, "high_stock")  # the first stage may not look
    assert data.first_stage.notes["stocks at which the moves of r change"] == "10"
