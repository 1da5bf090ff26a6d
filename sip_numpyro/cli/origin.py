"""What a posterior keeps of the command that made it, so that it can be reported again."""

import argparse
import dataclasses
import json
from typing import Any

from ..system.messages import for_command
from .job import Job
from .outside import unused_counts

# The flags of ``fit`` that ``report`` repeats, unless it is given others.
REPEATED = ("outcomes", "predictors", "reference", "weights", "prob", "loss")


@dataclasses.dataclass(frozen=True)
class Origin:
    """All are plain values. A posterior that was saved from Python has the defaults."""

    path: str | None = None
    words: list[str] = dataclasses.field(default_factory=list)  # of the command
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)  # the reader's options
    flags: dict[str, Any] = dataclasses.field(default_factory=dict)
    run: dict[str, Any] = dataclasses.field(default_factory=dict)
    account: str = ""
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)  # the reader's
    labels: dict[str, str] = dataclasses.field(default_factory=dict)  # of the columns, from SPSS or Stata
    cautions: list[str] = dataclasses.field(default_factory=list)  # about the data
    sizes: dict[str, Any] | None = None  # the comparison of which this fit is one

    @classmethod
    def of(cls, arguments: argparse.Namespace, job: Job, cautions: list[str]) -> "Origin":
        sheet = job.sheet
        return cls(
            path=str(arguments.file.resolve()),
            words=arguments.words,
            reading=dataclasses.asdict(sheet.options),
            flags={name: getattr(arguments, name) for name in REPEATED},
            run=job.run,
            account=job.account,
            left_out={name: for_command(reason) for name, reason in sheet.left_out.items()},
            notes=list(map(for_command, sheet.notes)),
            labels=dict(sheet.source.typed.column_labels) if sheet.source.typed else {},
            cautions=[*cautions, *unused_counts(sheet, job.outside)],
        )

    def to_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(dataclasses.asdict(self)))
