"""Fuzz our parsers, guided by coverage. Any exception but an InputError is printed once.

pip install atheris
python benchmarks/fuzz.py [SECONDS]
"""

import sys
import tempfile
import traceback
import warnings
import zipfile
from pathlib import Path

import atheris
import numpy as np

OURS = ["ddc_lightning"]
with atheris.instrument_imports(include=OURS):
    from ddc_lightning.cli.study import with_study
    from ddc_lightning.data.files import ReadOptions, read_table
    from ddc_lightning.data.table.arranging import read_rows
    from ddc_lightning.data.table.formulas import design_matrix
    from ddc_lightning.data.table.shape import Shape
    from ddc_lightning.errors import InputError
    from ddc_lightning.first_stage.expressions import Expression
    from ddc_lightning.first_stage.levels import combinations

FOLDER = Path(tempfile.mkdtemp())
LEVELS = {"x": np.arange(6), "town": np.array(["a", "b"], object)}
GRID = combinations(LEVELS)
PANEL = GRID.assign(t=np.datetime64("2020-01-01") + GRID["x"].to_numpy())
ROWS = read_rows(Shape(unit="town", time="t"), PANEL, [Expression("key", "x")], ())
SHEET = (
    '<d xmlns:t="urn:oasis:names:tc:opendocument:xmlns:table:1.0" '
    'xmlns:o="urn:oasis:names:tc:opendocument:xmlns:office:1.0"><t:table t:name="s">'
    '<t:table-row><t:c o:string-value="id"/><t:c o:string-value="t"/></t:table-row>'
    "<t:table-row {}</t:table-row></t:table></d>"
)


def saved(name: str, content: bytes) -> Path:
    (FOLDER / name).write_bytes(content)
    return FOLDER / name


def expression(data: bytes) -> None:
    ROWS.evaluate(Expression("key", data.decode(errors="replace")))


def formula(data: bytes) -> None:
    design_matrix("key", data.decode(errors="replace"), GRID, LEVELS)


def text(data: bytes) -> None:
    read_rows(Shape(unit="id", time="t"), saved("p.csv", data), [Expression("key", "x")], ())


def wide(data: bytes) -> None:
    read_rows(Shape(wide=["x"]), saved("p.csv", data), [Expression("key", "x")], ())


def cells(data: bytes) -> None:
    path = saved("p.txt", data)
    read_table(path, {"t": "time", "x": "auto"}, ReadOptions(names=["t", "x"]))


def sheet(data: bytes) -> None:
    with zipfile.ZipFile(FOLDER / "p.ods", "w") as archive:
        archive.writestr("content.xml", SHEET.format(data.decode(errors="replace")))
    read_table(FOLDER / "p.ods", {"id": "label", "t": "auto"})


def study(data: bytes) -> None:
    with_study([f"study={saved('s.yaml', data)}"])


SEEDS = {
    expression: [
        "where(town in ['a'], -x^2 // 3, lag(x)) & !missing(`x`)",
        "t >= '2020w1' or year(t) < cumsum(x) <= row_number() % 2e3",
        "max(lead(town) == town, offers(town, 'a'), unit_mean(t))",
    ],
    formula: ["0 + (x + town)**2 - I(x^2):{x > 1}", "bs(x, df=4) * C(town, contr.treatment('a'))"],
    text: ['id,t,x\n"a",1,2.5\na,2,\n\nb,1,3\n', "Title\nid;t;x\r\n1;31/01/2020;1.234,5\r\n"],
    wide: ["x1,x_2,x10\n1,2,\n3,a,5\n", "x2020q1\txJan2020\tx2020w5\n1\t2\t3\n"],
    cells: [" 2020w52  $1\n 2021w1  (2)\n", "Jan 31 2020 3:15 pm|yes\n20200131|1e+05\n"],
    sheet: [
        't:number-rows-repeated="2"><t:c t:number-rows-spanned="2" o:value-type="float" '
        'o:value="1"/><t:c o:value-type="date" o:date-value="2020-01-31"/>'
    ],
    study: [
        "model: deep\ndefaults: [{override /data: table}]\ndata: &a {path: p, unit: ['${x}', 01]}",
        "hydra: {sweeper: {params: {seed: 1}}, launcher: {n: 1.5}}\nformat_version: 2\nseed: ~",
    ],
}
TARGETS, SEEN = list(SEEDS), set()


def one_input(data: bytes) -> None:
    try:
        TARGETS[data[0] % len(TARGETS) if data else 0](data[1:])
    except InputError:
        pass
    except Exception as error:
        ours = [x for x in traceback.extract_tb(error.__traceback__) if OURS[0] in x.filename]
        if (place := (ours[-1].filename, ours[-1].lineno, type(error))) not in SEEN:
            SEEN.add(place)
            print(f"FOUND {data!r}: {error!r} at {place[:2]}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (corpus := FOLDER / "corpus").mkdir()
    for number, seeds in enumerate(SEEDS.values()):
        for at, seed in enumerate(seeds):
            (corpus / f"{number}-{at}").write_bytes(bytes([number]) + seed.encode())
    seconds = sys.argv[1] if len(sys.argv) > 1 else "120"
    flags = [f"-max_total_time={seconds}", "-max_len=200", "-seed=1", "-timeout=30"]
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={FOLDER}/", *flags], one_input)
    atheris.Fuzz()
