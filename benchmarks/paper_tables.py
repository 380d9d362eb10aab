"""The comparison as Markdown. paper_published.csv holds the paper's time ratios and counts."""

import csv
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

from paper_runs import DEFAULTS, Record, closest, grouped

KEYS = ("states", "optimizer", "model", "activation")
RIVALS = ("nfxp", "ccp", "sc", "mpec")
INADEQUATE = 1.5  # times the smallest error of the same run, as in the paper
COUNTED = (*RIVALS, "ufxp", "oufxp", "iterated")
PUBLISHED_R2 = {
    540: {"nfxp": 0.982, "ccp": 0.984, "sc": 0.989, "mpec": 0.578, "ufxp": 0.973, "oufxp": 0.97},
    5400: {"nfxp": 0.954, "ccp": 0.974, "sc": 0.986, "ufxp": 0.977, "oufxp": 0.974},
}
Row = dict[str, Record]  # the runs of one size, optimizer and network, by estimator


def tables(records: list[Record]) -> str:
    sections = [
        "# Simulated inventory model: our measurements, with the paper's in brackets",
        "`interior_point` stands where the paper has Knitro. The paper has no `lm` or `iterated`.",
    ]
    for starts, ours in product((1, 21), ("ufxp", "oufxp")):
        quantity = f"ratio{starts}" if ours == "ufxp" else "not kept"
        sections += [
            f"## Time as a multiple of {ours.upper()}'s, R = {starts}",
            "R is the number of starts. ≥ marks a rival that timed out, ≤ a run of "
            f"{ours.upper()} that did, and ? both.",
            _compared(records, quantity, RIVALS, partial(_ratio, starts=starts, ours=ours)),
        ]
    sections += [
        "## Workload",
        "Fixed points for each start. We count a Bellman solve as one, and the paper counts each "
        "of its Newton steps. MPEC's are the linear systems of its steps. ≥ marks a time-out.",
        _compared(records, "workload", COUNTED, partial(_count, key="workload")),
        "## Span",
        "Fixed points in sequence: ours for the longest start, and the paper's on average.",
        _compared(records, "span", COUNTED, partial(_count, key="span")),
        "## R² of the holding cost",
        "The best start is the nearest to the truth among all runs, as in the paper. The reported "
        "estimate is that of the run with the lowest objective, and never sees the truth. "
        f"`{DEFAULTS}` is this package's own settings in place of the paper's.",
        _accuracy(records),
        "## Every run",
        _runs(records),
    ]
    return "\n\n".join(sections) + "\n"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _compared(
    records: list[Record], quantity: str, estimators: Sequence[str], ours: Callable[[Row, str], str]
) -> str:
    with open(Path(__file__).with_name("paper_published.csv"), encoding="utf-8") as file:
        published = {tuple(line[key] for key in KEYS): line for line in csv.DictReader(file)}
    lines = []
    for key, group in grouped(records, *KEYS).items():
        row = {record["estimator"]: record for record in group}
        theirs = published.get(tuple(map(str, key)), {})
        cells = []
        for name in estimators:
            figure = theirs.get(f"{quantity}_{name}")
            cell = ours(row, name) if name in row else "–"
            cells.append(f"{cell} ({int(figure):,})" if figure else cell)
        lines.append([*key, *cells])
    return _markdown([*KEYS, *estimators], lines)


def _ratio(row: Row, name: str, starts: int, ours: str) -> str:
    if ours not in row:
        return "–"
    rival, ufxp = row[name], row[ours]
    slow, fast = (run["shared_seconds"] + starts * run["start_seconds"] for run in (rival, ufxp))
    mark = ("", "≥ ", "≤ ", "? ")[bool(rival["timed_out"]) + 2 * bool(ufxp["timed_out"])]
    return f"{mark}{slow / fast:,.1f}"


def _count(row: Row, name: str, key: str) -> str:
    run = row[name]
    if name not in RIVALS:  # all starts share the same fixed points
        return f"{run[key]:,}"
    count = run[key] / run["starts"] if key == "workload" else run[key]
    return f"{'≥ ' * bool(run['timed_out'])}{count:,.0f}"


def _accuracy(records: list[Record]) -> str:
    lines = []
    for (states, name), group in grouped(records, "states", "estimator").items():
        theirs = PUBLISHED_R2[states].get(name)
        best = f"{closest(group)['best_r2']:.3f}" + (f" ({theirs:.3f})" if theirs else "")
        reported = min(group, key=lambda run: run["objective"])["reported_r2"]
        poor = [e > INADEQUATE * min(run["errors"]) for run in group for e in run["errors"]]
        starts = sum(run["starts"] for run in group)
        lines.append([states, name, starts, best, f"{reported:.3f}", f"{fmean(poor):.0%}"])
    header = ["states", "estimator", "starts", "best start", "reported", "inadequate starts"]
    return _markdown(header, lines)


def _runs(records: list[Record]) -> str:
    counts = (*KEYS, "estimator", "seed", "starts", "converged", "timed_out", "infeasible")
    figures = ("shared_seconds", "start_seconds", "objective", "best_r2", "reported_r2")
    lines = [
        [*(run[key] for key in counts), *(f"{run[key]:,.3f}" for key in figures)] for run in records
    ]
    return _markdown([key.replace("_", " ") for key in (*counts, *figures)], lines)
