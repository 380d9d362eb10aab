"""Write a table in the format that its path names."""

import os
import warnings
from pathlib import Path

import pandas as pd

from ddc_lightning.data.files.formats import format_of
from ddc_lightning.errors import InputError
from ddc_lightning.storage.atomic import atomic_path

_EXCEL_ROWS = 1_048_575


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` without its index. A failure leaves any earlier file as it was."""
    target = Path(os.path.expanduser(path))
    if target.is_dir():
        raise InputError(f"{target} is a directory. Give the path of a file.")
    file_format = format_of(target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(target) as temporary:
            if file_format == "Parquet":
                frame.to_parquet(temporary, index=False)
            elif file_format == "Stata":
                _write_stata(frame, temporary)
            elif file_format == "Excel":
                _write_excel(frame, temporary)
            else:
                delimiter = "\t" if file_format == "TSV" else ","
                frame.to_csv(temporary, sep=delimiter, index=False, lineterminator="\n")
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{target} cannot be written: {error}") from error


def _write_stata(frame: pd.DataFrame, path: Path) -> None:
    texts = frame.select_dtypes(["object", "string"]).columns
    frame = frame.copy(deep=False)
    for name in texts:
        frame[name] = frame[name].astype("string").fillna("").astype(object)
    with warnings.catch_warnings():
        # pandas would rename the column or round its values, and only warn.
        warnings.simplefilter("error", pd.errors.InvalidColumnName)
        warnings.simplefilter("error", pd.errors.PossiblePrecisionLoss)
        try:
            frame.to_stata(path, write_index=False, version=118)
        except pd.errors.InvalidColumnName as warning:
            renamed = [
                line.split("->")[0].strip() for line in str(warning).splitlines() if "->" in line
            ]
            raise ValueError(
                f"Stata does not allow the column names {', '.join(map(repr, renamed))}. "
                "Rename them, or write .csv or .parquet."
            ) from None
        except pd.errors.PossiblePrecisionLoss:
            raise ValueError("Stata cannot hold integers this long. Write .parquet.") from None


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    if len(frame) > _EXCEL_ROWS:
        raise ValueError(f"a sheet holds at most {_EXCEL_ROWS:,} rows. Write .csv or .parquet.")
    with open(path, "wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type == "f":  # text that starts with '=' is not a formula
                    cell.data_type = "s"
