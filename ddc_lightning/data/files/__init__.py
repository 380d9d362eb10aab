"""Read and write tables. docs/files.md lists the formats."""

from ddc_lightning.data.files.headers import header_key
from ddc_lightning.data.files.options import Kind, ReadOptions
from ddc_lightning.data.files.reading import column_names, read_table
from ddc_lightning.data.files.writing import write_table

__all__ = ["Kind", "ReadOptions", "column_names", "header_key", "read_table", "write_table"]
