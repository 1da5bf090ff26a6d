"""What a lowered program calls. Its text also names source files, so a search of all of it misleads."""

import re


def assert_stays_on_the_gpu(module_text):
    """Returns the names of the program's custom calls."""
    calls = set(re.findall(r"custom_call @(\w+)", module_text))
    assert not any("callback" in call or "lapack" in call for call in calls), calls
    return calls
