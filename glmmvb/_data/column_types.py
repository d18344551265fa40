"""Read a column as users bring it. Every dtype and every spelling of a number ends here.

The rules look at the distinct values alone, so neither the dtype nor a label's frequency matters:

1. Spaces around text do not count, and a blank or a statistics package's code is missing.
2. Text that spells numbers is numbers, unless it has codes with leading zeros.
3. Text that would be numbers but for a flaw is refused, and so are dates.
4. All other text is labels, as is a categorical. Labels that look like measurements get a warning.
"""

import datetime
import re
import unicodedata
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._util import Array

EXACT = 2**53  # up to which a float holds every whole number
# More distinct values than these make a measurement. Twelve grades do not. The second is for
# numbers with fractions, or with one unit.
_MANY, _MANY_FRACTIONS = 15, 8

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.A | re.I)
_WHOLE = re.compile(r"[-+]?\d+", re.A)
_CODE = re.compile(r"0\d+", re.A)
_WITH_COMMAS = re.compile(r"[-+−]?(\d+,\d+|\d{1,3}([,.' \u00a0\u202f]\d{3})+([.,]\d+)?)|−[\d.]+")
_NEGATIVE = re.compile(r"\([\d.]+\)|[\d.]+-")
# Stata and SAS write a dot, perhaps with a letter, and SPSS writes the last into spreadsheets.
_MISSING_CODE = re.compile(r"\.[a-zA-Z_]?|#NULL!")
_STRAY = re.compile(r"n\.?/?[ad]\.?|nan|null|missing|[-–—?*.]+|#.*|<na>|\.[a-z_]", re.I)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d))([ T].*)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d(?!\d)")
_DAY = pd.Timedelta(days=1)
_DURATION = re.compile(r"-?\d+ days?( [+\d:.]+)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[-\s]?"
_MEASURED = re.compile(rf"([-+−<>≤≥~=$€£\s]*[.,]?|{_MONTH})\d", re.I)
_RANGE = re.compile(r"(?!\d{4}-\d\d$)[\d.]+\s?(-|–|to)\s?[\d.]+\D*")


def tidy(column: pd.Series, name: str, numbers: bool = True) -> pd.Series:
    """Return floats, integers, booleans, a categorical, dates or text.

    Integers and booleans with gaps have pandas' nullable types. Without `numbers`, text stays text.
    """
    column = without_arrow(column)
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return tidy(column.sparse.to_dense(), name, numbers)
    if isinstance(dtype, pd.CategoricalDtype):
        return _tidy_categories(column, name)
    if types.is_complex_dtype(dtype):
        raise ValueError(f"The column {name!r} holds complex numbers.")
    if dtype.kind in "fiub":
        return _tidy_numbers(column)
    if is_date(column):
        return column
    column = column.astype(object)
    try:
        codes, distinct = pd.factorize(column.mask(_stata_codes(column)))
    except TypeError as error:
        raise ValueError(f"The column {name!r} holds lists or other containers.") from error
    cells = _typed([_clean(cell) for cell in distinct], name, numbers)
    spread = pd.Series(cells.take(codes, allow_fill=True), column.index, cells.dtype)
    return _tidy_numbers(spread) if cells.dtype.kind in "fiub" else spread.astype(object)


def without_arrow(column: pd.Series) -> pd.Series:
    """Return Arrow's text, times or dictionary in pandas' own type, with any order kept."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in "fiub":
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)


def _stata_codes(column: pd.Series) -> Array:
    """Mark the objects by which pandas' Stata reader tells one missing value from another."""
    if types.infer_dtype(column, skipna=True) not in ("mixed", "mixed-integer"):
        return np.zeros(len(column), dtype=bool)
    return np.array([type(cell).__name__ == "StataMissingValue" for cell in column])


def _tidy_numbers(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    kind = column.dtype.kind
    if isinstance(dtype, np.dtype) and (kind == "b" or dtype in (float, np.int64)):
        return column
    if kind == "f":
        stored = column.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan)
        return pd.Series(_widened(stored), column.index)
    if kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    unsigned = kind == "u" and column.notna().any() and column.max() >= 2**63
    target = "UInt64" if unsigned else "Int64"
    return column.astype(target if column.hasnans else target.lower())


def _widened(values: Array) -> Array:
    """Return narrow floats as the decimals that they stand for: 0.1, and not 0.100000001."""
    wide = np.array(values, dtype=float)
    if values.dtype.itemsize >= 8:
        return wide
    places = np.flatnonzero(np.isfinite(wide) & (wide != np.round(wide)))
    for digits in np.finfo(values.dtype).precision + np.arange(3):
        scale = 10.0 ** np.maximum(digits - 1 - np.floor(np.log10(np.abs(wide[places]))), 0)
        short = np.round(wide[places] * scale) / scale
        same = short.astype(values.dtype) == values[places]
        wide[places[same]] = short[same]
        places = places[~same]
    return wide


def _tidy_categories(column: pd.Series, name: str) -> pd.Series:
    """Clean the categories as cells are cleaned, and merge those that are then equal."""
    categories = column.cat.categories
    if isinstance(categories.dtype, np.dtype) and categories.dtype.kind != "O":
        cleaned = tidy(pd.Series(categories), name)
    else:
        cleaned = pd.Series([_clean(cell) for cell in categories], dtype=object)
        cleaned = cleaned.mask(cleaned.map(_is_missing_code).astype(bool))
    places, levels = pd.factorize(cleaned)
    codes = np.append(places, -1)[column.cat.codes.to_numpy()]
    values = pd.Categorical.from_codes(codes, levels.infer_objects(), ordered=column.cat.ordered)
    return pd.Series(values, column.index)


def _clean(cell: Any) -> Any:
    """Strip text and spell its accents one way, so that equal labels compare equal."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b") or None
    if isinstance(cell, np.floating):
        return float(_widened(np.array([cell]))[0])
    return cell


def _is_missing_code(cell: Any) -> bool:
    return isinstance(cell, str) and _MISSING_CODE.fullmatch(cell) is not None


def spelled(cell: Any) -> str:
    """Return a cell as text, in which 7.0 is 7."""
    whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
    return str(int(cell) if whole else cell)


def _typed(cells: list[Any], name: str, numbers: bool) -> Any:
    """Return the distinct cells of a column of objects as a pandas array of their one type."""
    present = [cell for cell in cells if cell is not None]
    kind = types.infer_dtype(present)
    if kind in ("string", "mixed", "mixed-integer"):
        cells = [None if cell is None else spelled(cell) for cell in cells]
        texts = [cell for cell in cells if cell is not None]
        if not (numbers and spell_numbers(texts, name)):
            return pd.array([None if _is_missing_code(cell) else cell for cell in cells], object)
        cells = [None if cell is None else as_number(cell) for cell in cells]
        present = [cell for cell in cells if cell is not None]
    elif kind == "boolean":
        return pd.array(cells, "boolean")
    elif kind not in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.array(cells, object)
    if present and all(isinstance(cell, Integral) for cell in present):
        if max(map(abs, present)) < 2**63:
            return pd.array(cells, "Int64")
        if not numbers:
            return pd.array(cells, object)
    return pd.array([np.nan if cell is None else float(cell) for cell in cells], float)


def as_number(text: str) -> int | float | None:
    """Return the number that a text spells, if any."""
    if not _NUMBER.fullmatch(text):
        return None
    return int(text) if _WHOLE.fullmatch(text) else float(text)


def spell_numbers(texts: list[str], name: str) -> bool:
    """Say whether these distinct texts are numbers. Refuse them if they only nearly are."""
    odd = [text for text in texts if not _NUMBER.fullmatch(text)]
    if any(map(_CODE.fullmatch, texts)):
        return False
    if not odd:
        return True
    dates = list(filter(_DATE.fullmatch, odd))
    if 2 * len(dates) > len(texts):
        raise date_error(name, dates[0])
    strays = list(filter(_STRAY.fullmatch, odd))
    # Accountants write a negative number as (3) or 3-. Beside grades such as 3+, those are labels.
    flaws = _STRAY, _WITH_COMMAS, *([_NEGATIVE] if len(odd) < len(texts) else [])
    only_flaws = all(any(flaw.fullmatch(text) for flaw in flaws) for text in odd)
    if (only_flaws and len(strays) < len(texts)) or _mostly_many_numbers(texts):
        raise number_error(name, odd[0])
    return False


def _mostly_many_numbers(texts: list[str]) -> bool:
    numeric = [text for text in texts if _NUMBER.fullmatch(text) or _WITH_COMMAS.fullmatch(text)]
    fractions = sum(not _WHOLE.fullmatch(text) for text in numeric)
    return 2 * len(numeric) > len(texts) and (len(numeric) > _MANY or fractions > _MANY_FRACTIONS)


def looks_measured(levels: pd.Index) -> str | None:
    """Return a telling label if many of them, and most, begin with a number."""
    texts = list(map(spelled, levels))
    if all(map(_WHOLE.fullmatch, texts)) or any(map(_CODE.fullmatch, texts)):
        return None
    odd = [text for text in texts if not _NUMBER.fullmatch(text)]
    measurements = [text for text in texts if _MEASURED.match(text) and not _RANGE.fullmatch(text)]
    one_unit = bool(odd) and len({re.sub(r"[\d.,]+", "", text) for text in texts}) == 1
    many = _MANY_FRACTIONS if one_unit else _MANY
    if len(measurements) > max(many, len(texts) / 2) or (odd and _mostly_many_numbers(texts)):
        return odd[0] if odd else measurements[-1]
    return None


def number_error(name: str, text: str) -> ValueError:
    if re.search(r"\d,\d", text):
        fix = (
            "For decimal commas, read the file with decimal=','; for thousands, with thousands=','."
        )
    elif re.search(r"\d", text):
        fix = "Write it as a plain number."
    else:
        fix = f"If it marks a missing value, read the file with na_values=[{text!r}]."
    return ValueError(
        f"The column {name!r} looks numeric but holds the text {text!r}. {fix} "
        "If the values are categories, wrap the column in C()."
    )


def is_date(column: pd.Series) -> bool:
    """Say whether a column holds dates, times or durations."""
    if column.dtype == object:
        first = next((value for value in column if pd.isna(value) is not True), None)
        return isinstance(first, datetime.date | datetime.time | datetime.timedelta)
    return column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype)


def spells_durations(column: pd.Series) -> bool:
    """Say whether a column is text such as "3 days 00:00:00", as pandas saves durations."""
    cells = column.dropna() if column.dtype.kind == "O" else ()
    return len(cells) > 0 and all(_DURATION.fullmatch(str(cell).strip()) for cell in cells)


def as_time(column: pd.Series, name: str) -> tuple[Array, str]:
    """Return a column of times as numbers, and its kind: "number", "period", "duration" or "date".

    The last two are in days.
    """
    column = tidy(column, name, numbers=False)
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.where(column.isna(), np.nan, column.array.asi8), "period"
    kind = types.infer_dtype(column)
    if kind == "time" or spells_durations(column):
        column = column.map(str, na_action="ignore")
        kind = "timedelta"
    if kind.startswith("timedelta"):
        return np.asarray(pd.to_timedelta(column) / _DAY), "duration"
    has_dates = kind == "string" and column.dropna().map(_ISO_DATE.match).notna().any()
    if not (has_dates or kind.startswith("date")):
        return numeric(column, name), "number"
    # Text can have several offsets from UTC, as on both sides of daylight saving.
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=kind == "string")
    for cell in column[dates.isna() & column.notna()][:1]:
        raise ValueError(f"The column {name!r} holds dates such as 2024-03-01, but also {cell!r}.")
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(None)
    return np.asarray((dates - pd.Timestamp(0)) / _DAY), "date"


def date_error(name: str, value: object) -> ValueError:
    return ValueError(
        f"The column {name!r} holds dates or times, such as {str(value)!r}. Convert it to a "
        "number, such as days since the start, or wrap it in C() to make it a factor."
    )


def must_be_numbers(column: pd.Series, name: str) -> pd.Series:
    """Return a column as numbers or booleans, also if it is categorical or has leading zeros."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = tidy(column, name)
    if column.dtype.kind in "fiub":
        return column
    if is_date(column) and column.notna().any():
        raise date_error(name, column.dropna().iloc[0])
    cells = {cell: _number_in(cell) for cell in column.dropna().unique()}
    for cell in (cell for cell, number in cells.items() if number is None):
        raise ValueError(f"The column {name!r} must be numeric, but holds {cell!r}.")
    return column.astype(object).map(cells).astype(float)


def _number_in(cell: Any) -> Any:
    return cell if isinstance(cell, Real) else as_number(str(cell))


def numeric(column: pd.Series, name: str) -> Array:
    """Return a column that must be numbers as floats, with NaN for missing values."""
    return must_be_numbers(column, name).to_numpy(dtype=float, na_value=np.nan)
