"""The text of --help."""

import textwrap

from ddc_lightning.cli import configs

_TEXT = """\
Estimate a dynamic discrete choice model, with a neural or a linear utility.

usage: {run} [group=option ...] [key=value ...] [-m]

common commands:
  {run}
      the paper's simulated inventory model, with a neural holding cost
  {run} experiment=rust_bus data.path=bus.csv
      Rust's engine replacement model
  {run} study=machines.yaml
      your own panel and model, stated in a study file (docs/studies.md)
  {run} init panel.csv
      write a study file to start from
  {run} check machines.yaml
      show what a study reads and builds, without estimating
  {run} -m model=wide,deep activation=relu,softplus
      a sweep, which ends with a leaderboard; hydra/launcher=local or slurm runs it in parallel
  {run} starts=1000 shards=8 hydra/launcher=local
      one ensemble, with its starts split among jobs
  {run} resume=RUN_FOLDER
      go on with an interrupted run or sweep
  {run} counterfactual RUN_FOLDER parameters.RC=5
      change an estimated model and solve it again; it has its own --help
  {run} simulate RUN_FOLDER units=100 periods=50
      draw a panel from an estimated model; it has its own --help
  {run} compare RUN_FOLDER RUN_FOLDER out=table.tex
      set runs side by side

groups, with the default first:
{groups}

keys, with their defaults:
{keys}

A group has keys too, such as data.path, data.holdout, model.hidden and estimator.moments.
Add --cfg job to any command to list them all, or --hydra-help for Hydra's own flags.

Results go to a new folder in outputs/, or to hydra.run.dir. Open its report.html, or run
tensorboard --logdir outputs (in a clone, .venv/bin/tensorboard).
"""


def help_text(program: str) -> str:
    chosen = [entry for entry in configs.read("train")["defaults"] if isinstance(entry, dict)]
    defaults = {group: option for entry in chosen for group, option in entry.items()}
    groups = [
        textwrap.fill(
            ", ".join(sorted(configs.options(group), key=lambda name: name != defaults[group])),
            width=98,
            initial_indent=f"  {group:12}{'(none), ' * (defaults[group] is None)}",
            subsequent_indent=" " * 14,
        )
        for group in configs.GROUPS
    ]
    # The file's own comments explain the keys.
    names = configs.top_level_keys()
    lines = (configs.CONF / "train.yaml").read_text("utf-8").splitlines()
    keys = [line.partition("#") for line in lines if line.partition(":")[0] in names]
    keys_text = [f"  {key.strip().replace(': ', '='):25}{note}".rstrip() for key, _, note in keys]
    return _TEXT.format(run=program, groups="\n".join(groups), keys="\n".join(keys_text))
