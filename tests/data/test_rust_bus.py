import json

import pandas as pd
import pytest

from ddc_lightning import InputError, RustBusDataModule

TABLE_IX = [
    ("[4]", 0.9999, 4292, (10.075, 1.582), (2.293, 0.639), -163.584),
    ("[1,2,3,4]", 0.9999, 8156, (9.756, 1.227), (2.628, 0.618), -300.250),
    ("[4]", 0, 4292, (7.636, 0.720), (71.513, 13.778), -165.459),
]


@pytest.fixture
def bus(run_cli, shared_data):
    return lambda *more: run_cli(
        "experiment=rust_bus", f"data.path={shared_data / 'rust_bus.csv'}", *more
    )


@pytest.mark.parametrize(("groups", "beta", "size", "rc", "theta11", "likelihood"), TABLE_IX)
def test_table_ix(bus, groups, beta, size, rc, theta11, likelihood):
    folder = bus(f"data.groups={groups}", f"beta={beta}")
    record = json.loads((folder / "results.json").read_text())
    assert record["converged"] and record["n_observations"] == size
    assert record["log_likelihood"] == pytest.approx(likelihood, abs=1e-3)
    for name, (value, error) in {"RC": rc, "theta11": theta11}.items():
        assert record["parameters"][name]["estimate"] == pytest.approx(value, abs=1e-3)
        assert record["parameters"][name]["std_error"] == pytest.approx(error, rel=0.01)


def test_a_neural_cost_fits_about_as_well_and_rises(bus):
    folder = bus("model=balanced", "starts=5")
    assert json.loads((folder / "results.json").read_text())["log_likelihood"] > -164.5
    cost = pd.read_csv(folder / "maintenance_cost.csv")["estimate"]
    assert 0 == cost[0] < cost[40] < cost[70]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("bus,group,month,miles,replaced\n1,4,0,5,0\n", "no column 'mileage'"),
        ("bus,group,month,mileage,replaced\n1,3,0,5,0\n", "bus group '4'"),
        ("bus,group,month,mileage,replaced\n1,4,0,5,0\n1,4,0,6,0\n", "rows 2, 3 repeat"),
        ("bus,group,month,mileage,replaced\n1,4,0,9000,0\n1,4,1,6,0\n", "lose mileage"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, rows, message):
    (tmp_path / "bus.csv").write_text(rows)
    with pytest.raises(InputError, match=message):
        RustBusDataModule(tmp_path / "bus.csv").utility()
