"""Knowing dates, however they are written."""

import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype
from pandas.tseries.api import guess_datetime_format

TIME_NAMES = {"date", "dates", "datetime", "timestamp", "time", "day", "month", "year", "period"}

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}\b|\d{4}[-/]\d\d?-?$|\d{4}[- ]?q[1-4]$|\d{4}-\d\d-\d\dt"
    r"|(19|20)\d\d[01]\d[0-3]\d$|\d\d?/\d{4}$|\d{4}m\d\d?$"
    rf"|([a-z]+,? )?(\d\d?[a-z.]*[- /]?)?{_MONTH}[-., /]*\d",
    re.IGNORECASE,
)
_UTC_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$"
_YEAR, _GAP = r"(?P<y>(?:1[6-9]|2[01])\d\d)", r"[-:./_ ]*"


def _quarter(found: re.Match) -> str:
    year = found["y"] if len(found["y"]) == 4 else pd.to_datetime(found["y"], format="%y").year
    return f"{year}-{3 * int(found['q']) - 2}"


def _week(found: re.Match) -> str:
    fourth = pd.Timestamp(int(found["y"]), 1, 4)  # always in the first ISO week
    return str((fourth + pd.Timedelta(days=7 * (int(found["w"]) - 1) - fourth.weekday())).date())


# What pandas does not read, respelt as what it does.
_SPELLINGS: dict[str, str | Callable[[re.Match], str]] = {
    rf"(\d\d?)[-/]{_YEAR}": r"\2-\1",
    rf"([0-3]\d) ?([0-3]\d) ?{_YEAR}": r"\1/\2/\3",
    rf"{_YEAR}(?:{_GAP}m|[:年]|(?=0[1-9]$|1[0-2]$))(\d\d?)月?": r"\1-\2",
    rf"{_YEAR}[m年_ ] ?(\d\d?)[d月_ ] ?(\d\d?)日?": r"\1-\2-\3",
    rf"{_YEAR}(\d\d)(\d\d)[ t]+(\d\d):?(\d\d.*)": r"\1-\2-\3 \4:\5",
    rf"{_YEAR}{_GAP}({_MONTH}){_GAP}(\d\d?)?": lambda m: f"{m[3] or 1} {m[2]} {m[1]}",
    rf"{_YEAR}{_GAP}q(?P<q>[1-4])": _quarter,
    rf"q(?P<q>[1-4]){_GAP}'?(?P<y>\d\d|\d{{4}})": _quarter,
    rf"(?P<q>[1-4])q{_GAP}(?P<y>\d\d|\d{{4}})": _quarter,
    rf"{_YEAR}{_GAP}[hs]([12])": lambda m: f"{m[1]}-{6 * int(m[2]) - 5}",
    rf"{_YEAR}{_GAP}w(?P<w>\d\d?)": _week,
}


def holds_dates(values: pd.Index) -> bool:
    """Say whether the values are dates, or mostly text that is written like dates."""
    if is_numeric_dtype(values) or isinstance(values, pd.MultiIndex):
        return False
    sample = values.dropna()[:50].astype(object)
    if isinstance(values, pd.DatetimeIndex) or infer_dtype(sample) in ("date", "period"):
        return True
    return looks_like_dates(_respelt(sample.astype(str)))


def looks_like_dates(text: pd.Index) -> bool:
    """Say whether text is mostly in the common forms of dates."""
    return sum(bool(_DATE.match(each.strip())) for each in text[:50]) > len(text[:50]) / 2


def is_time_name(name: object) -> bool:
    """Say whether a name is that of time, as "year" and "TradeDate" are."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    known = "".join(words) in {*TIME_NAMES, "quarter", "week"}
    return known or not {"date", "timestamp", "unix", "epoch"}.isdisjoint(words)


def from_numbers(numbers: pd.Index) -> pd.DatetimeIndex | None:
    """Read YYYYMMDD, YYYYMM, epoch times and spreadsheets' serial days. NaT marks the others."""
    if not is_numeric_dtype(numbers) or is_bool_dtype(numbers) or not len(numbers):
        return None
    if numbers.dtype.kind == "c" or not (np.asarray(numbers, float) % 1 == 0).all():
        return None
    whole = pd.Index(numbers.to_numpy("int64"))
    middle = np.median(np.abs(whole))
    for form, scale in (
        ("%Y%m", 1e2),
        ("%Y%m%d", 1e4),
        ("%Y%m%d%H%M", 1e8),
        ("%Y%m%d%H%M%S", 1e10),
    ):
        if 1800 <= middle / scale < 2200:
            text = whole.astype(str).where((whole >= 1000 * scale) & (whole < 3000 * scale))
            dates = pd.to_datetime(text, format=form, errors="coerce")
            if dates.notna().mean() > 0.5:
                return dates
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if middle / scale > 1e8 and np.abs(whole).max() / scale < 5e9:
            return pd.to_datetime(whole, unit=unit)
    # Serial days could be row numbers, but those do not skip every weekend.
    weekdays = len(whole) >= 20 and (whole % 7 > 1).all()
    if 20_000 < whole.min() <= whole.max() < 60_000 and (weekdays or is_time_name(numbers.name)):
        return pd.to_datetime(whole, unit="D", origin="1899-12-30")
    return None


def from_objects(stamps: pd.Index) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex | None]:
    """Return dates or periods on the local clock, and in UTC if they have a zone."""
    if isinstance(stamps, pd.PeriodIndex):
        return stamps.to_timestamp(), None
    if not isinstance(stamps, pd.DatetimeIndex):
        zoned = all(getattr(stamp, "tzinfo", None) for stamp in stamps)
        # A live quote can follow plain dates with a zoned stamp.
        each = stamps if zoned else stamps.map(lambda stamp: pd.Timestamp(stamp).tz_localize(None))
        stamps = pd.to_datetime(each, utc=zoned)
    return stamps.tz_localize(None), None if stamps.tz is None else stamps.tz_convert(None)


def from_text(text: pd.Index) -> tuple[list[pd.DatetimeIndex], pd.DatetimeIndex | None]:
    """Return each way to read text, with NaT where it fails; and UTC, if it has offsets."""
    text = _respelt(text)
    local = text.str.replace(_UTC_OFFSET, r"\1", regex=True)
    attempts = [_parse(local, "ISO8601")]
    if not attempts[0].hasnans:
        return attempts, _parse(text, "ISO8601") if (local != text).all() else None
    attempts += [_parse(local, None, dayfirst=dayfirst) for dayfirst in (False, True)]
    attempts.append(_parse(local, "%b-%y"))  # a spreadsheet's months
    if not any(each.is_monotonic_increasing for each in attempts):
        attempts += [_parse(local, form) for form in ("%b %y", "%y-%m-%d", "%y/%m/%d")]
    return attempts, None


def _respelt(text: pd.Index) -> pd.Index:
    text = text.str.strip()
    sample = text[:50].tolist()
    for form, usual in _SPELLINGS.items():
        pattern = re.compile(f"^{form}$", re.IGNORECASE)
        if any(map(pattern.match, sample)):
            text = pd.Index([pattern.sub(usual, each) for each in text], name=text.name)
    return text


def _parse(text: pd.Index, form: str | None, *, dayfirst: bool = False) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        # pandas warns where the text rules out `dayfirst`; both are being tried.
        warnings.simplefilter("ignore", UserWarning)
        form = form or guess_datetime_format(text[0], dayfirst=dayfirst) or "mixed"
        dates = pd.to_datetime(text, format=form, dayfirst=dayfirst, errors="coerce", utc=True)
        # "May" is a month's name both in full and cut short, and a live quote has a time of day.
        live = form.startswith("%") and ":" in text[-1] and not dates[:-1].hasnans
        if dates.hasnans and ("%B" in form or live):
            return _parse(text, "mixed", dayfirst=dayfirst)
    return dates.tz_localize(None)
