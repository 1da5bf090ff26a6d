"""Every name, argument and flag of commit ca1697d is still there, and arguments keep their positions."""

import json
from pathlib import Path

from .runs_of_ca1697d import interface

RELEASED = json.loads((Path(__file__).with_name("ca1697d") / "interface.json").read_text())


def test_nothing_is_gone():
    present = interface()
    for name, arguments in RELEASED.items():
        by_position = arguments[: arguments.index("*")]
        assert present[name][: len(by_position)] == by_position, name
        assert set(arguments) <= set(present[name]), name
