"""One message serves a user of Python and a user of the command."""

import pickle
import shlex

import pytest

from sip_numpyro.cli.arguments import build_parser
from sip_numpyro.system.messages import Message, Setting, Term, for_command, joined


@pytest.mark.parametrize(
    ("setting", "parsed"),
    [
        (Setting("na", [-999, -1e30]), ["-999", "-1e+30"]),
        (Setting("na", {"how old": [98, 99], "region": []}), ["how old=98", "how old=99", "region="]),
        (Setting("limits", {"titre": (5, None)}), [("titre", (5.0, None))]),
        (Setting("levels", {"pain": ["low", "very high"]}), [("pain", ["low", "very high"])]),
        (Setting("delimiter", ";"), ";"),
        (Setting("header", True), True),
    ],
)
def test_a_remedy_can_be_typed_as_it_stands(setting, parsed):
    assert eval(f"dict({setting.in_python})") == {setting.keyword: setting.value}
    arguments = build_parser().parse_args(["fit", "a.csv", *shlex.split(setting.in_command)])
    assert getattr(arguments, setting.keyword) == parsed


def test_remedies_survive_joining_raising_and_pickling_and_users_text_stays():
    message = joined("Column '{--na}' is odd.", Message("Use {}.", Term("merged()", "--merge")))
    error = pickle.loads(pickle.dumps(ValueError(message)))
    assert str(error) == "Column '{--na}' is odd. Use merged()."
    assert for_command(error) == "Column '{--na}' is odd. Use --merge."
