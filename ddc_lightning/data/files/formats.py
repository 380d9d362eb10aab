"""Which format a path names, and the libraries that only some formats need."""

import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from ddc_lightning.errors import InputError

FORMATS = {
    ".csv": "CSV",
    ".txt": "CSV",
    ".tsv": "TSV",
    ".tab": "TSV",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".dta": "Stata",
    ".xlsx": "Excel",
}
READ_FORMATS = {
    **FORMATS,
    **dict.fromkeys((".dat", ".data", ".asc", ".raw", ".prn"), "CSV"),
    **dict.fromkeys((".feather", ".arrow"), "Feather"),
    **dict.fromkeys((".rda", ".rdata", ".rds"), "R"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "SAS"),
    **dict.fromkeys((".sav", ".zsav", ".por"), "SPSS"),
    ".mat": "MATLAB",
    ".xlsm": "Excel",
    ".xls": "Excel 97",
    ".ods": "OpenDocument",
}


@dataclass(frozen=True)
class File:
    """Bytes on disk, and what messages call them. The two differ for an unpacked copy."""

    path: Path
    name: str
    suffix: str

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __str__(self) -> str:
        return self.name


def format_of(path: Path) -> str:
    """Return the format in which `path` is written."""
    return _look_up(path, path.suffix.lower(), FORMATS)


def read_format_of(file: File) -> str:
    return _look_up(file, file.suffix, READ_FORMATS)


def _look_up(file: object, suffix: str, formats: dict[str, str]) -> str:
    if suffix not in formats:
        raise InputError(
            f"{file}: the file's name must end in one of {', '.join(formats)}, "
            "which gives its format."
        )
    return formats[suffix]


def optional_library(module: str, extra: str, file: File) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{file} needs the package {module}. Run: pip install 'ddc-lightning[{extra}]'"
        ) from None
