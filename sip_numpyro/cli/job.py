"""A file that has been read, with the model and the run that it is to get."""

from typing import Any, NamedTuple

from ..families.options import Options
from ..tables.files.reader import Spreadsheet
from .outside import Outside


class Job(NamedTuple):
    sheet: Spreadsheet
    outside: Outside
    options: Options
    run: dict[str, Any]
    account: str  # of the file, and of what --auto chose
