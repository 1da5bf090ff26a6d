"""Columns whose names say that they are no measurements."""

import re
from collections.abc import Collection

from ..survey_columns import words_of

UNITS = (
    "subj|subject|usubj|participant|part|pp|vp|patient|pat|pt|person|pers|individual|indiv|respondent|resp|"
    "response|case|record|rec|row|obs|observation|sample|specimen|study|user|student|customer|cust|client|"
    "employee|emp|member|household|hh|family|fam|animal|serial|seq|account|acct|order|site|trial|ticket|tag|"
    "phone|ref|reference|proband|lfd"
)
NUMBERED = re.compile(rf"(unique)?({UNITS})?(id|ident|identifier|no|nr|num|number|nummer|code|key|idx|#)+\d?")
ALONE = re.compile(
    r"subj|subject|participant|patient|person|individual|respondent|case|record|obs|sample|specimen|serial|"
    r"proband|vpn?|lfdn|seqn|mrn|ssn|index|rownames?|unnamed\d*|phone|telephone|(zip|post|postal|bar)(code)?"
)
LAST_WORDS = {"nr", "no", "key", "code", "zip", "subject", "participant", "row", "rownames", "identifier"}
# Words that end in "id" and name a measurement.
NOT_IDS = re.compile(
    r".*(acid|lipid|oid|fluid|humid|solid|liquid|paid|valid|grid|covid|rapid|hybrid|mid|bid|tid)"
)
SURVEY_FIELDS = {"StartDate", "EndDate", "RecordedDate", "ResponseId", "ResponseID"}
SURVEY_METADATA = {"Status", "Progress", "Duration (in seconds)", "Finished"} | {
    f"Location{part}" for part in ("Latitude", "Longitude", "Accuracy")
}

DATE_WORDS = {"date", "dates", "datetime", "timestamp", "dob", "birthday", "dt", "datum", "fecha"}
# These also name durations and counts, so only the numbers of recent dates settle it.
EVENT_WORDS = {"day", "time", "when", "on", "at", "visit", "start", "end", "born", "admission", "discharge"}
EVENT_WORDS |= {"admitted", "discharged", "enrolled", "created", "submitted", "recorded", "collected"}
NOT_DATES = {"days", "since", "until", "to", "diff", "difference"}
# Excel's serial numbers from 1910 to 2099, YYYYMMDD, and Unix times in seconds and in milliseconds.
ANY_DATES = ((3654, 73050), (19000101, 20991231), (1e8, 4.1e9), (1e11, 4.1e12))
RECENT_DATES = ((36526, 51135), (20000101, 20391231), (9.4e8, 2.2e9), (9.4e11, 2.2e12))


def names_an_identifier(name: str, unique: bool) -> bool:
    """For a column of whole numbers. Weaker signs count only if its values are ``unique``."""
    words = re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    joined = "".join(words)
    if not words or joined in ("num", "number"):  # as likely a count
        return unique and bool(words)
    if "id" in words or words[-1] in LAST_WORDS or NUMBERED.fullmatch(joined) or ALONE.fullmatch(joined):
        return True
    ends_in_id = joined.endswith("id") and not NOT_IDS.fullmatch(words[-1])
    return unique and bool(
        ends_in_id or words[-1] in ("index", "#") or NUMBERED.fullmatch("".join(words[-2:]))
    )


def survey_metadata(names: Collection[str]) -> set[str]:
    """What a survey platform adds about each response."""
    return SURVEY_METADATA.intersection(names) if SURVEY_FIELDS.intersection(names) else set()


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
