"""Reads dates, however they are written, in one way or not at all."""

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
    rf"|([a-z]+,? )?(\d\d?[a-z.]*[- /]?)?{_MONTH}[-., /]*\d"
    r"|\d\d?[-. /]*(de )?[^\W\d]{3,}[-. /]*(de )?\d{4}$",  # with a month in any language
    re.IGNORECASE,
)
# What follows a time of day or an ISO date: "+09", "GMT+0100 (CET)", "Z", "EST".
_ZONE = re.compile(
    r"(?P<local>.*(?::\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?|^\d{4}-\d\d-\d\d(?:T\d\d)?)) ?"
    r"(?:(?:GMT|UTC)? ?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?|(?P<utc>Z|GMT|UTC)"
    r"|[A-Z]{2,3}T|[A-Z][a-z]+/\S+)(?: ?[(\[].*| [A-Z]{3,4}|(?P<year> \d{4}))?$"
)
_YEAR_AND_NUMBER = r"\d{4}[-:./_ ]?\d\d?"
_CONVERT = "Convert the labels with pd.to_datetime(labels, format=...)"
_YEAR, _GAP = r"(?P<y>(?:1[6-9]|2[01])\d\d)", r"[-:./_ ]*"


class UnreadableDatesError(ValueError):
    """Labels are dates, but which dates cannot be told."""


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
    rf"{_YEAR}(?:{_GAP}m|[:年._ ]|(?=0[1-9]$|1[0-2]$))(\d\d?)月?": r"\1-\2",
    rf"{_YEAR}[m年년_ ] ?(\d\d?)[d月월_ ] ?(\d\d?)[日일]?": r"\1-\2-\3",
    rf"{_YEAR}(\d\d)(\d\d)[ t]+(\d\d):?(\d\d):?(\d\d)?(.*)": (
        lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4]}:{m[5]}:{m[6] or '00'}{m[7]}"
    ),
    rf"{_YEAR}{_GAP}({_MONTH}){_GAP}(\d\d?)?": lambda m: f"{m[3] or 1} {m[2]} {m[1]}",
    rf"{_YEAR}{_GAP}[qkt](?P<q>[1-4])": _quarter,
    rf"[qkt](?P<q>[1-4]){_GAP}'?(?P<y>\d\d|\d{{4}})": _quarter,
    rf"(?P<q>[1-4])[qt]{_GAP}(?P<y>\d\d|\d{{4}})": _quarter,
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


def needs_other_rows(label: str) -> bool:
    """Say whether a date's meaning is settled by its neighbours, as that of 01/02/2024 is."""
    form = r"\d\d?[-/. ]+\d\d?[-/. ]+\d\d|\d{4}\D(\d|0[1-4])$|[0-3]\d[0-3]\d(19|20)\d\d$"
    return bool(re.match(form, label.strip()))


def looks_like_dates(text: pd.Index) -> bool:
    """Say whether text is mostly in the common forms of dates."""
    return sum(bool(_DATE.match(each.strip())) for each in text[:50]) > len(text[:50]) / 2


def is_time_name(name: object) -> bool:
    """Say whether a name is that of time, as "year" and "TradeDate" are."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    known = "".join(words) in {*TIME_NAMES, "quarter", "week"}
    return known or not {"date", "timestamp", "unix", "epoch"}.isdisjoint(words)


def are_whole(numbers: pd.Index) -> bool:
    values = np.asarray(numbers, float)
    return bool(np.isfinite(values).all() and (values % 1 == 0).all())


def from_numbers(numbers: pd.Index) -> pd.DatetimeIndex | None:
    """Read dates' digits, epoch times and spreadsheets' serial days. NaT marks the others."""
    if not is_numeric_dtype(numbers) or is_bool_dtype(numbers) or not len(numbers):
        return None
    if numbers.dtype.kind == "c" or not are_whole(numbers):
        return None
    whole = pd.Index(numbers.to_numpy("int64"))
    for read in (_from_digits, _from_epoch, _from_serial_days):
        if (found := read(whole.rename(numbers.name))) is not None:
            return found.rename(None)
    return None


def _from_digits(whole: pd.Index) -> pd.DatetimeIndex | None:
    """YYYYMMDD and its like; and YYYYQ or YYMMDD, if too many fit for them to be row numbers."""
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
                return _as_parts_of_years(dates, whole.astype(str)) if form == "%Y%m" else dates
    if len(whole) > 4 and 18_000 < middle < 22_000 and np.isin(whole % 10, (1, 2, 3, 4)).all():
        return pd.PeriodIndex([f"{n // 10}Q{n % 10}" for n in whole], freq="Q").to_timestamp()
    if len(whole) > 31 and 1e5 < middle < 1e6:
        dates = pd.to_datetime(whole.astype(str).str.zfill(6), format="%y%m%d", errors="coerce")
        return dates if runs_forward(dates) or runs_forward(dates[::-1]) else None
    return None


def _from_epoch(whole: pd.Index) -> pd.DatetimeIndex | None:
    sizes = np.abs(whole.to_numpy(float))
    lesser, greater = np.sort([sizes[:-1], sizes[1:]], axis=0)
    if (leaps := (lesser > 1e8) & (np.abs(greater / lesser.clip(1) - 1000) < 10)).any():
        row = int(np.argmax(leaps))
        raise UnreadableDatesError(
            f"The unit of the epoch times changes between {whole[row]} and {whole[row + 1]}, in "
            f"row {row + 1}. Convert each part with pd.to_datetime(part, unit=...)."
        )
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if np.median(sizes) / scale > 1e8 and sizes.max() / scale < 5e9:
            return pd.to_datetime(whole, unit=unit)
    return None


def _from_serial_days(whole: pd.Index) -> pd.DatetimeIndex | None:
    # Serial days could be row numbers, but those do not skip every weekend.
    weekdays = len(whole) >= 20 and (whole % 7 > 1).all()
    if 20_000 < whole.min() <= whole.max() < 60_000 and (weekdays or is_time_name(whole.name)):
        return pd.to_datetime(whole, unit="D", origin="1899-12-30")
    return None


def from_objects(stamps: pd.Index) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex | None]:
    """Return dates or periods on the local clock, and in UTC if they have a zone."""
    if isinstance(stamps, pd.PeriodIndex):
        return stamps.to_timestamp(), None
    if isinstance(stamps, pd.DatetimeIndex):
        return stamps.tz_localize(None), None if stamps.tz is None else stamps.tz_convert(None)
    # Offsets may differ from row to row, and a live quote can follow plain dates with a zone.
    local = pd.to_datetime(stamps.map(lambda stamp: pd.Timestamp(stamp).tz_localize(None)))
    zoned = all(getattr(stamp, "tzinfo", None) for stamp in stamps)
    return local, pd.to_datetime(stamps, utc=True).tz_convert(None) if zoned else None


def from_text(labels: pd.Index) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex | None]:
    """Return the local times, with NaT for text that is none; and UTC, if all have offsets."""
    text, offsets = _without_zones(_respelt(labels))
    local = _parse(text, "ISO8601")
    if local.hasnans:
        attempts = [local, *(_parse(text, None, dayfirst=first) for first in (False, True))]
        attempts.append(_parse(text, "%b-%y"))  # a spreadsheet's months
        if not any(each.is_monotonic_increasing for each in attempts):
            attempts += [_parse(text, form) for form in ("%b %y", "%y-%m-%d", "%y/%m/%d")]
        local = _only_reading(attempts, labels)
    elif labels.str.strip().str.fullmatch(_YEAR_AND_NUMBER).all():
        local = _as_parts_of_years(local, labels)
    return local, None if offsets.hasnans else local - offsets


def has_no_year(times: pd.DatetimeIndex) -> bool:
    return bool(times.year.max() < 1000)


def runs_forward(times: pd.Index) -> bool:
    return times.is_monotonic_increasing and times.is_unique


def _without_zones(text: pd.Index) -> tuple[pd.Index, pd.TimedeltaIndex]:
    """Split stamps into their local times and their offsets from UTC."""
    parts = text.str.extract(_ZONE).fillna("")
    minutes = 60 * pd.to_numeric(parts["hours"]) + pd.to_numeric(parts["minutes"]).fillna(0)
    minutes = minutes.mask(parts["sign"] == "-", -minutes).mask(parts["utc"] != "", 0)
    local = text.where(
        (parts["local"] == "").to_numpy(), (parts["local"] + parts["year"]).to_numpy()
    )
    return local, pd.to_timedelta(minutes.to_numpy(), unit="min")


def _only_reading(attempts: list[pd.DatetimeIndex], labels: pd.Index) -> pd.DatetimeIndex:
    """Choose between day first and month first. A reading that is in order rules out the rest."""
    # Jan-05 is a day with no year, read as in the year 1, unless every row has a new month.
    if yearless := [times for times in attempts if has_no_year(times) and not times.hasnans]:
        if (np.diff(yearless[0].month) == 0).any():
            return yearless[0]
        attempts = [times for times in attempts if not has_no_year(times)]
    forward = [times for times in attempts if not times.hasnans and runs_forward(times)]
    if not forward:
        return min(attempts, key=lambda times: (times.isna().sum(), _turns(times)))
    if forward[0].equals(forward[-1]):
        return forward[0]
    # The firsts of months can also be read as the first twelve days of each January.
    even, uneven = sorted((forward[0], forward[-1]), key=_unevenness)
    if _unevenness(even) < 1.5 and _unevenness(uneven) > 20:
        return even
    row = int(np.argmax(even != uneven))
    raise UnreadableDatesError(
        f"The dates read both day first and month first: {labels[row]!r} may be "
        f"{even[row]:%d %B %Y} or {uneven[row]:%d %B %Y}. {_CONVERT}, as with "
        'format="%d/%m/%Y" or "%m/%d/%Y".'
    )


def _turns(times: pd.Index) -> int:
    """Count the steps that go against the main direction."""
    return int(min(np.sum(times[1:] < times[:-1]), np.sum(times[1:] > times[:-1])))


def _unevenness(times: pd.DatetimeIndex) -> float:
    steps = times[1:] - times[:-1]
    return steps.max() / steps.min() if len(steps) else 1.0


def _as_parts_of_years(months: pd.DatetimeIndex, labels: pd.Index) -> pd.DatetimeIndex:
    """Read 1990:1 to 1990:4 as quarters, if the count starts again each year."""
    most = months.month.max()
    if months.hasnans or not 1 < most <= 4:
        return months
    restarts = months.year.nunique() > 1 and months.month.min() == 1
    if restarts and most != 3:
        parts = {"year": months.year, "month": (months.month - 1) * (12 // most) + 1, "day": 1}
        return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts)))
    if restarts or not re.search(r"0\d\s*$", labels[0]):
        raise UnreadableDatesError(
            f"The label {labels[-1]!r} may be a month or a quarter. Write quarters as 1990Q1, and "
            "months as 1990M01."
        )
    return months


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
        # pandas would turn an offset that is left into UTC, and so might move the day.
        if not dates.isna()[0] and pd.to_datetime(text[0], format=form, dayfirst=dayfirst).tzinfo:
            raise UnreadableDatesError(
                f"The time zone of {text[0]!r} cannot be read. {_CONVERT}.tz_localize(None)."
            )
        # "May" is a month's name both in full and cut short, and a live quote has a time of day.
        live = form.startswith("%") and ":" in text[-1] and not dates[:-1].hasnans
        if dates.hasnans and ("%B" in form or live):
            return _parse(text, "mixed", dayfirst=dayfirst)
    return dates.tz_localize(None)
