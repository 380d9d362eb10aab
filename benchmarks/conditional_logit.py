"""A long file with beta = 0, against xlogit's conditional logit: the numbers and the time.

pip install xlogit
python benchmarks/conditional_logit.py [ROWS …]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from xlogit import MultinomialLogit

from ddc_lightning import TableDataModule, estimate

MODES = ["bus", "car", "train", "walk"]
TRUTH = {"fare": -0.8, "minutes": -0.4, "car": 0.5, "train": -0.3, "walk": 0.2}


def trips(size: int) -> pd.DataFrame:
    """Simulate `size` rows. A tenth of the alternatives other than the bus are not on offer."""
    rng = np.random.default_rng(0)
    trip, mode = np.divmod(np.arange(size), len(MODES))
    frame = pd.DataFrame({"trip": trip, "mode": np.array(MODES)[mode]})
    frame["fare"], frame["minutes"] = rng.lognormal(0.5, 0.5, (2, size)).round(4)
    frame["offered"] = (mode == 0) | (rng.random(size) > 0.1)
    utility = with_constants(frame)[list(TRUTH)] @ pd.Series(TRUTH) + rng.gumbel(size=size)
    utility = utility.where(frame["offered"], -np.inf)
    return frame.assign(chosen=1 * (utility == utility.groupby(trip).transform("max")))


def with_constants(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{mode: 1.0 * (frame["mode"] == mode) for mode in MODES[1:]})


def ours(path: Path) -> np.ndarray:
    drawn = {"continuous": True, "given": []}
    data = TableDataModule(
        path,
        unit="trip",
        time=1,
        keep="offered",
        action="mode",
        chosen="chosen",
        beta=0,
        states={"fare": drawn, "minutes": drawn},
        utility={x: {"actions": [x]} if x in MODES else {"times": x} for x in TRUTH},
    )
    return estimate(data, progress=False).parameters[["estimate", "std_error"]].to_numpy()


def theirs(path: Path, **options: object) -> np.ndarray:
    frame, model = with_constants(pd.read_csv(path)), MultinomialLogit()
    model.fit(
        frame[list(TRUTH)],
        frame["chosen"],
        list(TRUTH),
        alts=frame["mode"],
        ids=frame["trip"],
        avail=frame["offered"],
        verbose=0,
        **options,
    )
    return np.column_stack([model.coeff_, model.stderr])


def main() -> None:
    print("| rows | largest gap: estimates | errors | CPU seconds: ours | xlogit |")
    print("| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trips.csv"
        trips(400).to_csv(path, index=False)
        ours(path), theirs(path)  # pays for the imports
        for size in [int(float(text)) for text in sys.argv[1:]] or [20_000, 10**6]:
            trips(size).to_csv(path, index=False)
            began = time.process_time()
            table, middle = ours(path), time.process_time()
            theirs(path)
            seconds = middle - began, time.process_time() - middle
            # xlogit is timed at its defaults, and compared at tight tolerances.
            exact = theirs(path, num_hess=True, tol_opts={"ftol": 1e-15, "gtol": 1e-9})
            gaps = abs(table - exact).max(0)
            print("| {:,} | {:.0e} | {:.0e} | {:.1f} | {:.1f} |".format(size, *gaps, *seconds))


if __name__ == "__main__":
    main()
