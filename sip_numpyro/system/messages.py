"""Errors, warnings and notes that carry their remedy as data, for Python and for the command alike."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple, Self


class Term(NamedTuple):
    """Something that has one name in Python, and another in the command."""

    in_python: str
    in_command: str


class Setting(NamedTuple):
    """A keyword, which in the command is a flag. Without a value it is only named."""

    keyword: str
    value: Any = ...

    @property
    def in_python(self) -> str:
        return f"{self.keyword}=" + ("" if self.value is ... else repr(self.value))

    @property
    def in_command(self) -> str:
        return shlex.join(self.flags)

    @property
    def flags(self) -> list[str]:
        flag, value = f"--{self.keyword.replace('_', '-')}", self.value
        if value is ... or value is True:
            return [flag]
        if self.keyword == "column_types":
            kinds = [kind for kind in dict.fromkeys(value.values()) if kind != "continuous"]
            return [word for k in kinds for word in (f"--{k}", *(name for name in value if value[name] == k))]
        if isinstance(value, Mapping):
            return [flag, *(f"{name}={word}" for name, own in value.items() for word in self._words(own))]
        words = self._words(value)
        if any(word.startswith("-") for word in words):  # alone, it would pass for a flag
            return [f"{flag}={word}" for word in words]
        return [flag, *words]

    def _words(self, value: Any) -> list[str]:
        if self.keyword == "family":
            return [value or "gaussian"]
        if self.keyword == "limits":
            return [":".join("" if end is None else repr(end).removesuffix(".0") for end in value)]
        if self.keyword == "levels":
            return [",".join(value)]
        return (list(map(str, value)) or [""]) if isinstance(value, list) else [str(value)]


class Message(str):
    """A template with its parts. As a string it is in the words of Python.

    Users' own text goes into a part, since it may hold braces. A template without parts stands as it is.

    >>> message = Message("{} is ambiguous. Pass {}.", "1,234", Setting("decimal", ","))
    >>> message, for_command(message)
    ("1,234 is ambiguous. Pass decimal=','.", '1,234 is ambiguous. Pass --decimal ,.')
    """

    template: str
    parts: tuple[Any, ...]

    def __new__(cls, template: str, *parts: Any) -> Self:
        words = [getattr(part, "in_python", part) for part in parts]
        message = super().__new__(cls, template.format(*words) if parts else template)
        message.template, message.parts = template, parts
        return message

    @property
    def in_command(self) -> str:
        words = [getattr(part, "in_command", part) for part in self.parts]
        return self.template.format(*words) if self.parts else self.template


def joined(*texts: Any, separator: str = " ") -> Message:
    """Like ``str.join``, but it keeps their remedies."""
    return Message(separator.join(["{}"] * len(texts)), *texts)


def for_command(text: Any) -> str:
    """A string, an error or a warning, in the words of the command."""
    if isinstance(text, Exception) and text.args and isinstance(text.args[0], Message):
        text = text.args[0]
    return str(getattr(text, "in_command", text))
