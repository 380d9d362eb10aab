"""A small study for the tests of the command line, and ways to read and interrupt a run."""

import json

import numpy as np
import pandas as pd
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from ddc_lightning.training.curves import Curves

LABEL = "<b>=1+1"


def write_study(folder, seed=0, **settings):
    """Write a panel of machines that wear, and a study with a neural cost. Return the study."""
    generator = np.random.default_rng(seed)
    wear, kind, rows = np.zeros(60, int), np.array([LABEL, r"=$\bad{$"] * 30), []
    for month in range(50):
        repair = generator.random(60) < 0.05 + 0.08 * wear
        rows.append(
            pd.DataFrame({"month": month, "wear": wear, "kind": kind, "repair": 1 * repair})
        )
        wear = np.minimum(np.where(repair, 0, wear) + generator.integers(0, 2, 60), 5)
    pd.concat(rows).rename_axis("machine").to_csv(folder / "panel.csv")
    study = {
        "data": {
            "path": "panel.csv",
            "unit": "machine",
            "time": "month",
            "action": {"keep": "repair == 0", "fix": "repair == 1"},
            "states": {"wear": {}, "kind": {"rule": "kind"}},
            "utility": {
                "price": {"actions": ["fix"], "times": -1},
                "cost": {"actions": ["keep"], "network": ["kind", "wear"], "zero_at": {"wear": 0}},
            },
        },
        "model": {"hidden": [2]},
        "starts": 4,
    }
    path = folder / "my study.yaml"
    path.write_text(yaml.safe_dump(study | settings, sort_keys=False))
    return path


def record(folder):
    return json.loads((folder / "results.json").read_text())


def events(folder):
    return EventAccumulator(str(folder / "tensorboard"), {"scalars": 0}).Reload()


def hparams(folder):
    content = events(folder).PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    values = metadata.parse_session_start_info_plugin_data(content).hparams
    return {key: getattr(value, value.WhichOneof("kind")) for key, value in values.items()}


def watch_steps(monkeypatch, actions=None):
    """Return a list that gains the stage's name at each step, and call `actions[n]` at step n."""
    steps, hook = [], Curves.on_train_batch_end

    def counted(self, trainer, module, *arguments):
        hook(self, trainer, module, *arguments)
        steps.append(module.stage.title)
        (actions or {}).get(len(steps), lambda: None)()

    monkeypatch.setattr(Curves, "on_train_batch_end", counted)
    return steps
