"""Which format a path names."""

from pathlib import Path
from typing import Literal

from ddc_lightning.errors import InputError

Format = Literal["CSV", "TSV", "Parquet", "Stata", "Excel"]

FORMATS: dict[str, Format] = {
    ".csv": "CSV",
    ".txt": "CSV",
    ".tsv": "TSV",
    ".tab": "TSV",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".dta": "Stata",
    ".xlsx": "Excel",
}


def format_of(path: Path) -> Format:
    suffix = path.suffix.lower()
    if suffix == ".xls":
        raise InputError(f"{path}: the old Excel format .xls is not supported. Save it as .xlsx.")
    if suffix not in FORMATS:
        raise InputError(
            f"{path}: the file's name must end in one of {', '.join(FORMATS)}, "
            "which gives its format."
        )
    return FORMATS[suffix]
