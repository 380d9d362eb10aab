"""What a caller can say about a file and its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from ddc_lightning.errors import InputError, require_choice

Kind = Literal["number", "flag", "time", "label", "auto"]

# Words, because a bare comma or tab does not survive a shell and Hydra's override grammar.
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " ", r"\t": "\t"}
DECIMAL_MARKS = {"point": ".", "dot": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")
DATE_WORDS = (*DATE_ORDERS, "excel", "number")


@dataclass(frozen=True)
class ReadOptions:
    """Settings for what a file leaves ambiguous. `None` means detect."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | int | None = None
    names: Sequence[str] | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        for name, words in (("delimiter", DELIMITERS), ("decimal", DECIMAL_MARKS)):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, words.get(str(value).lower(), str(value)))
        if self.names is not None:
            if (
                isinstance(self.names, str)
                or not isinstance(self.names, Sequence)
                or not self.names
            ):
                raise InputError(
                    f"data.read.names must list the columns, as in [id, year], not {self.names!r}."
                )
            object.__setattr__(self, "names", tuple(str(name) for name in self.names))
        if self.member is not None:
            object.__setattr__(self, "member", str(self.member))
        if self.encoding is not None:
            object.__setattr__(self, "encoding", str(self.encoding))
            _require_encoding(self.encoding)
        if self.delimiter is not None and (
            len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'
        ):
            raise InputError(
                "data.read.delimiter must be comma, semicolon, tab, pipe, space or one ASCII "
                f"character, not {self.delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"data.read.decimal must be point or comma, not {self.decimal!r}.")
        if self.date_format not in (None, *DATE_WORDS) and "%" not in str(self.date_format):
            raise InputError(
                f"data.read.date_format must be {', '.join(DATE_WORDS)} or a pattern such as "
                f"%d/%m/%Y, not {self.date_format!r}."
            )

    @classmethod
    def from_config(cls, config: Mapping[Any, Any] | None) -> "ReadOptions":
        """Build the options from the `data.read` section of a configuration."""
        if config is None:
            return cls()
        if not isinstance(config, Mapping):
            raise InputError(
                f"data.read must hold settings such as data.read.decimal=comma, not {config!r}."
            )
        for key in config:
            require_choice("data.read option", key, [field.name for field in fields(cls)])
        return cls(**config)


def _require_encoding(name: str) -> None:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(
            f"data.read.encoding={name} is not a known encoding. "
            "Common ones are utf-8, utf-16, cp1252, cp1250 and cp1251."
        ) from None
