"""The same days, as files and libraries write them."""

from datetime import datetime

import numpy as np
import pandas as pd

COUNT = 45
DAYS = pd.bdate_range("2023-12-04", periods=COUNT)
SPRING = pd.bdate_range("2024-03-01", periods=COUNT)
MONTHS = pd.period_range("1998-01", periods=COUNT, freq="M")
QUARTERS = pd.period_range("1995Q1", periods=COUNT, freq="Q")
WEEKS = pd.date_range("2020-08-03", periods=COUNT, freq="7D")
HOURS = pd.date_range("2024-03-01 09:00", periods=COUNT, freq="h")
SECONDS = DAYS.as_unit("s").astype("int64")
LIVE = (DAYS[-1] + pd.Timedelta(hours=15)).tz_localize("America/New_York")


def _written(times, *forms):
    starts = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    stamps = times if any("%q" in form for form in forms) else starts
    return {f"{form} from {starts[0].year}": (stamps.strftime(form), starts) for form in forms}


#: For each spelling, its labels and the times that they stand for.
SPELLINGS = {
    "dates": (DAYS, DAYS),
    "date objects": (pd.Index(DAYS.date), DAYS),
    "zoned": (DAYS.tz_localize("Asia/Tokyo"), DAYS),
    "offsets": (DAYS.tz_localize("America/New_York").astype(str), DAYS),
    "offsets that change": (
        pd.Index([datetime.fromisoformat(str(day)) for day in SPRING.tz_localize("Europe/Berlin")]),
        SPRING,
    ),
    "a live quote": (
        pd.Index([*DAYS.date[:-1], LIVE]),
        DAYS[:-1].append(pd.Index([LIVE]).tz_localize(None)),
    ),
    "dates and text": (pd.Index([*DAYS[:20], *DAYS[20:].astype(str)]), DAYS),
    "months": (MONTHS, MONTHS.to_timestamp()),
    "YYYYMMDD": (DAYS.strftime("%Y%m%d").astype(int), DAYS),
    "YYYYMMDD as floats": (DAYS.strftime("%Y%m%d").astype(float), DAYS),
    "YYYYMM": (MONTHS.strftime("%Y%m").astype(int), MONTHS.to_timestamp()),
    "YYYYMMDDhhmm": (HOURS.strftime("%Y%m%d%H%M").astype(int), HOURS),
    "epoch as text": (SECONDS.astype(str), DAYS),
    "epoch seconds": (SECONDS, DAYS),
    "epoch milliseconds": (1000 * SECONDS, DAYS),
    "epoch nanoseconds": (10**9 * SECONDS, DAYS),
    **_written(DAYS, "%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y"),
    **_written(DAYS, "%b %d, %Y", "%Y-%b-%d", "%YM%mD%d", "%d%m%Y"),
    **_written(DAYS, "%Y-%m-%d 00:00:00+09", "%d.%m.%Y 00:00:00.000 GMT+0100", "%Y-%m-%d+09:00"),
    **_written(DAYS, "%Y%m%dT000000+0900", "%m/%d/%Y 12:00 AM JST"),
    **_written(DAYS, "%a %b %d 00:00:00 +0900 %Y", "%Y-%m-%d 00:00 Asia/Tokyo"),
    **_written(MONTHS, "%m/%d/%Y", "%d/%m/%Y"),
    **_written(QUARTERS, "%Y:%q", "%Y-%q", "%YK%q", "%Y:0%q"),
    **_written(MONTHS, "%Y%m", "%Y %b", "%Y%b", "%B %Y", "%b-%y", "%YM%m", "%Y:%m", "%m/%Y"),
    **_written(QUARTERS, "%YQ%q", "%Y-Q%q", "%Y:Q%q", "Q%q %Y", "%qQ%y"),
    **_written(WEEKS, "%G-W%V"),
    **_written(HOURS, "%Y%m%d %H:%M:%S"),
}


def labelled(values, labels, column=None):
    """A series indexed by the labels, or a frame that has them in a column of that name."""
    if column is None:
        return pd.Series(np.asarray(values), labels, name="value")
    return pd.DataFrame({column: labels, "value": np.asarray(values)})
