"""One side of `peers.py`. It runs in either library's environment, so each imports its own."""

import json
import sys
import warnings
from collections.abc import Callable
from time import perf_counter

import numpy as np
import pandas as pd


def ours(method: str, task: dict) -> Callable[[], np.ndarray]:
    import ddc_lightning as ddc
    import ddc_lightning.training.fit

    features = task["features"]

    def fit() -> np.ndarray:
        counts = np.zeros(features.shape[:2])
        np.add.at(counts, (task["state"], task["action"]), 1)
        problem = ddc.Problem(task["transitions"], counts, float(task["beta"]))
        if method != "network":
            estimator = "oufxp" if method == "oufxp" else "iterated"
            return ddc.estimate(problem, ddc.LinearUtility(features), estimator).cells.numpy()
        inputs = pd.DataFrame(-features[:, 0, 2:], columns=["r", "o", "i"])
        utility = ddc.NetworkUtility("cost", inputs, [-1] * problem.n_actions)
        utility += ddc.LinearUtility(features[..., :2])
        return ddc.estimate(problem, utility, "ufxp", starts=1, errors="none").policy.numpy()

    return fit


def econirl(method: str, task: dict) -> Callable[[], np.ndarray]:
    from econirl.core.reward_spec import RewardSpec
    from econirl.estimators import NFXP, UFXP
    from econirl.estimators.ufxp_neural import NeuralUFXP

    features, beta = task["features"], float(task["beta"])
    n_states, n_actions, size = features.shape
    rows = pd.DataFrame({name: task[name] for name in ("unit", "state", "action")})
    given = {"state": "state", "action": "action", "id": "unit", "transitions": task["transitions"]}

    def fit() -> np.ndarray:
        if method == "network":
            return NeuralUFXP(discount=beta).fit(rows, features=features, **given).policy_
        utility = RewardSpec.state_action_dependent(features, [f"w{k}" for k in range(size)])
        estimator = UFXP if method == "oufxp" else NFXP
        return estimator(n_states, n_actions, beta, utility).fit(rows, **given).coef_

    return fit


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    side, method, path = sys.argv[1:]
    fit, seconds = {"ours": ours, "econirl": econirl}[side](method, dict(np.load(path))), []
    for _ in range(2):
        began = perf_counter()
        found = fit()
        seconds.append(perf_counter() - began)
    print(json.dumps([seconds, np.asarray(found).tolist()]))
