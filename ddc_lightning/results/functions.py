"""The table of an estimated function: its values, its band, and where the data lie."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddc_lightning.utility.layout import Function

if TYPE_CHECKING:
    from ddc_lightning.results.result import Result

SPARSE_VISITS = 30


def function_table(result: "Result", function: Function) -> pd.DataFrame:
    columns = result._estimates(function.cells)
    size = len(function.inputs)
    if function.name in result.truth:
        columns["truth"] = np.full(size, np.nan)
        columns["truth"][function.row_of_state] = result.truth[function.name]
    columns["std_error"] = columns.pop("std_error")
    columns["sampling_error"] = result.sampling_errors[function.cells].cpu().numpy()
    members = result.member_cells[:, function.cells].cpu().numpy()
    columns["start_min"], columns["start_max"] = members.min(0), members.max(0)
    visits = result.problem.fit_counts.sum(1).cpu().numpy()
    columns["visits"] = np.bincount(function.row_of_state, visits, size)
    columns["sparse"] = columns["visits"] < SPARSE_VISITS
    inputs = function.inputs.rename(columns={name: f"{name}_input" for name in columns})
    return pd.concat([inputs, pd.DataFrame(columns)], axis=1)
