"""A table's cells as numbers, or the reason why they are none."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_complex_dtype, is_numeric_dtype

from pymc_pgas.data.labels import describe

# What files write for a missing value, with either sign.
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.99, 99999, 999999]
# CRSP's codes, and codes that were turned to or from percent. Real returns come nearer to these.
_OTHER_CODES = [-44, -55, -66, -77, -88, -4400, -5500, -6600, -7700, -8800, -9900, -9.99, -0.9999]


def numbers(frame: pd.DataFrame, what: str, *, finite: bool = True) -> pd.DataFrame:
    """Return the cells as a new frame of floats."""
    values = np.column_stack([_numbers(frame, column, what, finite) for column in frame])
    frame = pd.DataFrame(values, index=frame.index, columns=frame.columns, copy=False)
    check_codes(frame, what)
    return frame


def check_codes(frame: pd.DataFrame, what: str) -> None:
    """Refuse a value such as -99.99 that lies far from the rest of its column."""
    for name, column in frame.select_dtypes(["floating", "integer"]).items():
        values = column.to_numpy(dtype=float, na_value=np.nan).clip(-1e30, 1e30).astype("float32")
        sizes = np.abs(values)
        nines = np.isin(sizes, np.array(_NINES, "float32"))
        others = np.isin(values, np.array(_OTHER_CODES, "float32"))
        rest = sizes[~nines & ~others & (sizes > 0)]
        if not len(rest) or not (nines | others).any():
            continue
        far = (sizes > 2 * rest.max()) | ((values < -99.5) & (sizes > 5 * np.median(rest)))
        if (coded := (nines & far) | (others & (sizes > 4 * rest.max()))).any():
            codes = ", ".join(f"{code:g}" for code in pd.unique(values[coded]))
            row = int(np.argmax(coded))
            raise ValueError(
                f"The {what} hold {values[row]:g}{place(frame, name, row)}, which is a code for a "
                f"missing value. Pass na_values=[{codes}] to read_csv, or use data.replace("
                f"[{codes}], np.nan). If it is a real value, add 0.001 to it."
            )


def place(frame: pd.DataFrame, column: object, row: int | None = None) -> str:
    """Say where a cell or a column is, as in " in column 'citi' at 2008-10-15"."""
    where = f" in column {column!r}" if frame.shape[1] > 1 or isinstance(column, str) else ""
    if row is None:
        return where
    label = describe(frame.index[row])
    return f"{where} at {'row ' if is_numeric_dtype(frame.index) else ''}{label}"


def is_blank(column: pd.Series) -> pd.Series:
    if is_numeric_dtype(column) or infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
        return column.isna()
    return column.isna() | (column.astype(str).str.strip() == "")


def _numbers(frame: pd.DataFrame, name: object, what: str, finite: bool) -> np.ndarray:
    column = frame[name]
    if is_complex_dtype(column) or column.dtype.kind in "mM":
        raise TypeError(f"The {what}{place(frame, name)} must be real numbers, not {column.dtype}.")
    if not (is_numeric_dtype(column) or is_bool_dtype(column)):
        cells = column.astype(object).mask(is_blank(column))
        column = pd.to_numeric(cells, errors="coerce")
        if (unread := (column.isna() & cells.notna()).to_numpy()).any():
            row = int(np.argmax(unread))
            raise ValueError(
                f"The {what} hold the text {cells.iloc[row]!r}{place(frame, name, row)}, which "
                f"is not a number. {_advice_on_text(str(cells.iloc[row]), column.isna().all())}"
            )
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if finite and np.isinf(values).any():
        row = int(np.argmax(np.isinf(values)))
        raise ValueError(
            f"The {what} hold an infinite value{place(frame, name, row)}. A price of zero gives "
            "one. Correct it, or mark it as missing with NaN."
        )
    return values


def _advice_on_text(text: str, all_text: bool) -> str:
    if "%" in text:
        commas = '.str.replace(",", ".")' * ("," in text)
        return f'Remove the percent signs, as with column.str.rstrip("% "){commas}.astype(float).'
    if re.search(r"\d,\d", text):
        return 'Pass decimal="," to read_csv, or thousands="," if the commas mark thousands.'
    if re.search(r"\d", text) and not re.search(r"[^\W\d]{2}|\d{4}-", text):
        return (
            "Write each negative number with a plain hyphen in front, not in brackets or with "
            "another sign. Remove any symbols that are left."
        )
    if all_text:
        return "If that column labels the rows, make it the index. Otherwise leave it out."
    return (
        f"If it marks a missing value, pass na_values=[{text!r}] to read_csv. If it is a heading "
        "or a label, leave out that row (skiprows)."
    )
