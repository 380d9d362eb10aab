"""The columns of a formula in a study's utility."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from ddc_lightning.errors import InputError, require_choice
from ddc_lightning.first_stage.levels import is_numeric

_BRACKETED = re.compile(r"\([^()]*\)|\{[^{}]*\}")


def design_matrix(
    place: str, text: str, rows: pd.DataFrame, levels: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    outside = text
    while _BRACKETED.search(outside):
        outside = _BRACKETED.sub("#", outside)
    if "~" in outside or re.search(r"\w\s*(\^|\*\*)", outside):
        raise InputError(f"{place}: write the right-hand side only, and a power as I(x**2).")
    frame = rows.copy()
    for name, labels in levels.items():
        if not is_numeric(labels):  # so that the first level is the reference
            frame[name] = pd.Categorical(frame[name], labels).remove_unused_categories()
    try:
        formula = Formula(text)
        for name in sorted(map(str, formula.required_variables)):
            require_choice(f"variable in {place}", name, list(rows))
        with np.errstate(all="ignore"):
            design = pd.DataFrame(formula.get_model_matrix(frame, na_action="ignore"))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{place} is not a valid formula: {reason}") from None
    if design.empty:
        raise InputError(f"{place} has no terms. A minus sign removes a term from a formula.")
    return design
