"""The keys of a study that say how to get one row for each unit and period, checked."""

from collections.abc import Iterable, Mapping
from typing import Any

from ddc_lightning.data.files import ReadOptions
from ddc_lightning.data.table import spec
from ddc_lightning.data.table.periods import check_period
from ddc_lightning.errors import InputError
from ddc_lightning.first_stage.expressions import Expression

ELAPSED, ENDED = "elapsed", "ended"  # the columns that spells add
_HINTS = {
    "unit": "If each row is a unit of its own, write unit: row_number().",
    "time": "If a unit's rows are in order, with no gaps, write time: row_number().",
}


class Shape:
    """`settings` holds the arguments as plain data, from which the shape can be built again."""

    def __init__(
        self,
        *,
        unit: Any = None,
        time: Any = None,
        period: float | str | None = None,
        keep: str | None = None,
        columns: Mapping[str, str] | None = None,
        read: Mapping[str, Any] | None = None,
        wide: Any = None,
        spells: Mapping[str, str] | None = None,
        chosen: str | None = None,
    ) -> None:
        self.settings = _plain({key: value for key, value in locals().items() if key != "self"})
        check_period(period)
        self.period, self.options = period, ReadOptions.from_config(read)
        self.wide = [str(stub) for stub in spec.as_list("data.wide", wide) or ()]
        self.keep = _optional("data.keep", keep)
        self.chosen = _optional("data.chosen", chosen)
        self.alternative: Expression | None = None  # in a long file, each row's action
        entries = spec.as_mapping("data.columns", columns, "cover: stock / sales")
        self.derived = {
            name: Expression(f"data.columns.{name}", text, or_column=True)
            for name, text in entries.items()
            if text is not None
        }
        for name in self.derived:
            spec.require_name("A column in data.columns", name)
        spell = spec.checked_settings(
            "data.spells", spells, ("duration", "censored"), "duration: n"
        )
        self.duration = _optional("data.spells.duration", spell.get("duration"))
        self.censored = _optional("data.spells.censored", spell.get("censored"))
        if spell and not (self.duration and self.censored):
            raise InputError(
                "data.spells needs both duration and censored. If every spell ends within the "
                "data, write censored: 0."
            )
        if self.duration and (self.wide or self.chosen):
            raise InputError("data.spells cannot be combined with data.wide or data.chosen.")
        self.unit = _key("unit", unit, optional=bool(self.wide or spell))
        self.time = _key("time", time, optional=bool(self.wide or spell))
        if self.wide and len(self.time) > 1:
            raise InputError("With data.wide, data.time is one name, for the columns' suffix.")
        self.suffix = self.time[0].text if self.time else "period"
        if self.wide:
            self.time = [Expression("data.time", f"`{self.suffix}`")]

    @property
    def keys(self) -> list[Expression]:
        """The expressions that place the rows, and so come before `keep` and `columns`."""
        return [
            *self.unit,
            *self.time,
            *filter(None, (self.duration, self.censored, self.alternative)),
        ]

    def behind(self, expressions: Iterable[Expression]) -> list[str]:
        """Return the derived columns that the expressions depend on, in their order."""
        needed = {name for expression in expressions for name in expression.names}
        found = []
        for name in reversed(self.derived):
            if name in needed:
                found.append(name)
                needed |= set(self.derived[name].names)
        return found[::-1]

    @property
    def early(self) -> list[str]:
        """The derived columns behind the keys. With `month: month(month)`, the file's is meant."""
        return [name for name in self.behind(self.keys) if self.derived[name].names != [name]]


def _optional(key: str, text: Any) -> Expression | None:
    return None if text is None else Expression(key, text, or_column=True)


def _key(name: str, value: Any, optional: bool) -> list[Expression]:
    parts = spec.as_list(f"data.{name}", None if value == "" else value) or []
    if not parts and not optional:
        raise InputError(f"Set data.{name} to the name of a column. {_HINTS[name]}")
    return [Expression(f"data.{name}", part, or_column=True) for part in parts]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_plain(each) for each in value]
    return value
