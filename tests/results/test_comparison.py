import io
import shutil
import subprocess
from functools import cache

import pandas as pd
import pytest
from scipy import stats

from ddc_lightning import InputError, estimate
from ddc_lightning.cli.compare import main
from ddc_lightning.results.comparison import compare
from examples.ovens import STATES, TERMS, TRUTH, Ovens, study

pytestmark = pytest.mark.filterwarnings("ignore::ddc_lightning.EstimationWarning")
PANEL = Ovens(TRUTH).panel()
NO_PRICE = {name: TERMS[name] for name in ("wear", "reline")}
LABEL = "a_b & 5%"


def fit(terms=TERMS, estimator="iterated", panel=PANEL, **settings):
    return estimate(study(panel, terms, **settings), None, estimator, transition_error="ignore")


@cache
def pair():
    return fit(NO_PRICE), fit()


def with_bricks(**settings):
    return TERMS | {"bricks": TERMS["bricks"] | settings}


def test_the_likelihood_ratio_test():
    small, large = pair()
    (test,) = compare({"large": large, "small": small}).tests.itertuples()
    assert (test.restricted, test.general, test.degrees_of_freedom) == ("small", "large", 1)
    assert test.statistic == pytest.approx(2 * (large.log_likelihood - small.log_likelihood))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1))


@pytest.mark.parametrize(
    ("make", "freedom"),
    [
        (lambda: fit(with_bricks(fixed=0.8)), 1),
        (lambda: fit(NO_PRICE, states={"age": STATES["age"]}), 1),
        (lambda: fit(TERMS | {"more": {"actions": ["fire"], "formula": "0 + I(age**2)"}}), 1),
        (lambda: fit({"wear": TERMS["wear"], "sum": with_bricks(times="1 + price")["bricks"]}), 1),
        (lambda: fit(with_bricks(times="-price ** k"), parameters={"k": {"fixed": 2}}), None),
        (lambda: fit(NO_PRICE | {"wear": {"actions": ["fire"], "times": "sqrt(age)"}}), None),
        (lambda: fit(NO_PRICE, beta=0.8), None),
        (lambda: fit(NO_PRICE, shocks="normal"), None),
        (lambda: fit(NO_PRICE, panel=PANEL[PANEL["id"] > 0]), None),
        (lambda: fit(NO_PRICE, "ufxp"), None),
    ],
)
def test_only_nested_models_of_the_same_data_are_tested(make, freedom):
    comparison = compare([make(), pair()[1]])
    assert comparison.tests["degrees_of_freedom"].tolist() == [freedom] * bool(freedom)
    assert freedom or "No likelihood-ratio test" in str(comparison)


def test_a_fixed_parameter_is_nested_in_a_free_one_with_joint_transitions():
    terms = with_bricks(times="-price ** k")
    runs = [
        estimate(study(PANEL, terms, parameters={"k": k}), starts=1)
        for k in ({"fixed": 1}, {"start": 1})
    ]
    (test,) = compare(runs).tests.itertuples()
    wald = (runs[1].derived("k - 1").eval("estimate / std_error") ** 2).iloc[0]
    assert test.statistic == pytest.approx(wald, rel=0.2, abs=0.02)
    linear, without = (estimate(study(PANEL, each)) for each in (TERMS, NO_PRICE))
    tests = compare({"linear": linear, "without": without, "power": runs[1]}).tests
    (found,) = tests.query("general == 'power'").itertuples()
    assert (found.restricted, found.statistic) == (
        "linear",
        pytest.approx(test.statistic, abs=1e-4),
    )


def test_the_command_writes_every_format(tmp_path, capsys):
    folders = [tmp_path / LABEL, tmp_path / "full"]
    for folder, result in zip(folders, pair(), strict=True):
        folder.mkdir()
        result.save(folder)
    for ending in ("tex", "csv", "md", "txt"):
        main([*map(str, folders), f"out={tmp_path}/table.{ending}"])
    assert (tmp_path / "table.txt").read_text() in capsys.readouterr().out
    assert r"a\_b \& 5\% & full" in (tmp_path / "table.tex").read_text()
    assert r"| a\_b \& 5% | full |" in (tmp_path / "table.md").read_text()
    table = pd.read_csv(io.StringIO((tmp_path / "table.csv").read_text()), index_col=[0, 1])
    error = float(table["full"]["bricks", "std_error"])
    assert error == pair()[1].parameters.loc["bricks", "std_error"]
    main([*map(str, folders), "labels=[x & y, 'p, q']"])
    assert capsys.readouterr().out.split()[:5] == ["x", "&", "y", "p,", "q"]
    for bad, message in (
        ("out=table.pdf", ".tex"),
        ("labels=[a]", "2 different"),
        ("c", "no saved"),
    ):
        with pytest.raises(InputError, match=message):
            main([*map(str, folders), bad])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_table_compiles(tmp_path):
    compare(pair(), [LABEL, "[ρ] <#$^~\\{--"]).save(tmp_path / "table.tex")
    text = r"\documentclass{article}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(text)
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, timeout=120)
    assert (tmp_path / "paper.pdf").stat().st_size
