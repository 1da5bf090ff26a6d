"""Columns of numbers that stand for dates."""

from ..survey_columns import words_of

DATE_WORDS = {"date", "dates", "datetime", "timestamp", "dob", "birthday", "dt", "datum", "fecha"}
# These also name durations and counts, so only the numbers of recent dates settle it.
EVENT_WORDS = {"day", "time", "when", "on", "at", "visit", "start", "end", "born", "admission", "discharge"}
EVENT_WORDS |= {"admitted", "discharged", "enrolled", "created", "submitted", "recorded", "collected"}
NOT_DATES = {"days", "since", "until", "to", "diff", "difference"}
# Excel's serial numbers from 1910 to 2099, YYYYMMDD, and Unix times in seconds and in milliseconds.
ANY_DATES = ((3654, 73050), (19000101, 20991231), (1e8, 4.1e9), (1e11, 4.1e12))
RECENT_DATES = ((36526, 51135), (20000101, 20391231), (9.4e8, 2.2e9), (9.4e11, 2.2e12))


def holds_dates(name: str, lowest: float, highest: float) -> bool:
    """Whether both the name and the range of a column's numbers say so."""
    words = [word.rstrip("0123456789") for word in words_of(name)]
    if not words or NOT_DATES.intersection(words):
        return False
    ends_in_date = words[-1].endswith(("date", "datum")) and not words[-1].endswith(("todate", "candidate"))
    if DATE_WORDS.intersection(words) or ends_in_date:
        ranges = ANY_DATES
    elif EVENT_WORDS.intersection(words):
        ranges = RECENT_DATES
    else:
        return False
    return any(first <= lowest and highest <= last for first, last in ranges)
