"""Advice in the user's own language: a call in Python, or the flags of the command."""

import dataclasses
import shlex
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from ..system.messages import Message, Setting, joined
from .rules import Change

RUN_KEYWORDS = ("num_warmup", "num_samples", "sweeps_per_draw", "time_limit")


class Phrasing(ABC):
    @abstractmethod
    def call(self, **changes: Any) -> str:
        """The whole call that made the fit, with these keywords changed."""

    @abstractmethod
    def sizes(self, least: int, most: int) -> str:
        """How to compare fits with these numbers of components."""

    @property
    @abstractmethod
    def merging(self) -> str:
        """How to get the merged clusters."""


@dataclasses.dataclass(frozen=True)
class Python(Phrasing):
    # The keywords that the user gave. None for a model whose settings cannot be typed out.
    model: Mapping[str, Any] | None = None
    run: Mapping[str, str] = dataclasses.field(default_factory=dict)  # as they would be typed

    def call(self, **changes: Any) -> str:
        run = {**self.run, **{name: repr(changes.pop(name)) for name in RUN_KEYWORDS if name in changes}}
        settings = ", ".join(Setting(*item).in_python for item in {**(self.model or {}), **changes}.items())
        if self.model is None:
            model = [f"posterior.model.replace({settings})" if settings else "posterior.model"]
        else:
            model = [f"sip.SIPMixture({settings})"] if settings else []
        return f"sip.fit({', '.join(['y', *model, *(f'{name}={text}' for name, text in run.items())])})"

    def sizes(self, least: int, most: int) -> str:
        return f"sip.compare_sizes(y, range({least}, {max(most, least + 1) + 1}), posterior.model)"

    @property
    def merging(self) -> str:
        return "posterior.merged()"


class InLargerModel(Python):
    """For a mixture that depends on other sites, which ``fit`` would drop."""

    def call(self, **changes: Any) -> str:
        settings = ", ".join(Setting(*item).in_python for item in changes.items())
        return f"{settings} in your model's SIPMixture"

    def sizes(self, least: int, most: int) -> str:
        return f"num_components from {least} to {max(most, least + 1)} in your model's SIPMixture"


@dataclasses.dataclass(frozen=True)
class Flags(Phrasing):
    arguments: Sequence[str] = ()  # of the command that made the fit; a later flag overrides an earlier one

    def _with(self, flags: Sequence[str]) -> str:
        given = [word for word in self.arguments if word != "--overwrite"]
        return shlex.join(["sip-numpyro", *given, *flags, "--overwrite"])

    def call(self, **changes: Any) -> str:
        return self._with([word for item in changes.items() for word in Setting(*item).flags])

    def sizes(self, least: int, most: int) -> str:
        return f"--num-components {least}:{max(most, least + 1)}"

    @property
    def merging(self) -> str:
        return self._with(["--merge"])


def explained(changes: Sequence[Change]) -> str:
    """A line for each choice, with its reason."""
    lines = [
        Message("{}: {}.", Setting(keyword, value if column is None else {column: value}), reason)
        for keyword, column, value, reason in changes
    ]
    return joined(*lines, separator="\n") or "Nothing in these columns calls for a change to the model."
