"""What a lowered program calls. Its text also names source files, so a search of all of it misleads."""

import re


def assert_stays_on_the_gpu(module_text):
    """And that its products have full precision. Returns the names of the program's custom calls."""
    products = [line for line in module_text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    calls = set(re.findall(r"custom_call @(\w+)", module_text))
    assert not any("callback" in call or "lapack" in call for call in calls), calls
    return calls
