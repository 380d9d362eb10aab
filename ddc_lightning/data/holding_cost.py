"""The utility of both inventory models: −h(r, o, i) − η · shortage − κ · shipping."""

from typing import Any

import numpy as np
import pandas as pd

from ddc_lightning.utility.architecture import Architecture
from ddc_lightning.utility.base import Utility
from ddc_lightning.utility.linear import LinearUtility
from ddc_lightning.utility.network import NetworkUtility
from ddc_lightning.utility.product import ProductUtility


def holding_cost_utility(
    states: pd.DataFrame,
    shortage: Any,
    shipping: Any,
    architecture: Architecture,
    steps: Any = None,
) -> Utility:
    """Build the utility over `states`, which has the columns r, o and i.

    `shortage` is the (X,) expected unmet demand, and `shipping` the (X, A) indicator of paying κ.
    `steps` weights the inventory levels in the monotone form.
    """
    shipping = np.asarray(shipping, float)
    every_action = np.ones(shipping.shape[1])
    costs = {"eta": np.outer(shortage, every_action), "kappa": shipping}
    inputs = states[["r", "o", "i"]]
    if architecture.form == "linear":
        costs["holding"] = np.outer(inputs["i"], every_action)
    linear = LinearUtility(-np.stack(list(costs.values()), -1), list(costs), initial_range=(0, 10))
    if architecture.form == "linear":
        return linear
    if architecture.form == "monotone":
        return linear + ProductUtility("holding_cost", inputs, -every_action, architecture, steps)
    empty = {"i": inputs["i"].min()}
    return linear + NetworkUtility(
        "holding_cost",
        inputs,
        -every_action,
        architecture,
        nonnegative=True,
        zero_at=empty,
        raw_products=True,
    )
