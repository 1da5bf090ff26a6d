"""``read_table`` beside ``pandas.read_csv``: time and peak memory, each in a fresh process."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

# The peak is reset after the imports, so that only the reading counts.
MEASURE = """
import json, re, sys, time, warnings
import pandas as pd
from sip_numpyro.tables.files.read_table import read_table
warnings.simplefilter("ignore")
reader, path, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
def memory(field):
    return 1024 * int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
open("/proc/self/clear_refs", "w").write("5")
before, began = memory("VmRSS"), time.perf_counter()
table = read_table(path, quiet=True) if reader == "ours" else pd.read_csv(path, **options)
print(json.dumps([time.perf_counter() - began, memory("VmHWM") - before, *table.shape]))
"""


def measurements(rng: np.random.Generator, rows: int, columns: int = 10) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(50, 10, (rows, columns)).round(4)).add_prefix("x")


def study(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """An identifier, a date, two columns of words, and measurements with gaps."""
    numbers = measurements(rng, rows, 8).round(2).mask(rng.random((rows, 8)) < 0.03)
    numbers.insert(0, "id", [f"P{row:08}" for row in range(rows)])
    return numbers.assign(
        visit=(np.datetime64("2020-01-01") + rng.integers(0, 1500, rows).astype("m8[D]")).astype(str),
        site=rng.choice(["north", "south", "city, centre"], rows),
        smoker=rng.choice(["yes", "no"], rows),
    )


def ratings(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    return pd.DataFrame(rng.integers(1, 8, (rows, 40))).add_prefix("q").rename_axis("id").reset_index()


# How each table is made and written, and what pandas must be told to read it.
EUROPEAN = {"sep": ";", "decimal": ","}
TABLES = {
    "measurements": (measurements, {}, {}),
    "measurements, decimal commas": (measurements, EUROPEAN, EUROPEAN),
    "study, all text quoted": (study, {"na_rep": "NA", "quoting": 2}, {}),
    "ratings": (ratings, {}, {}),
}


def compare(name: str, path: Path, options: dict) -> None:
    def run(reader: str) -> list[float]:
        call = [sys.executable, "-c", MEASURE, reader, str(path), json.dumps(options)]
        runs = [json.loads(subprocess.run(call, capture_output=True, check=True).stdout) for _ in range(2)]
        return np.min(runs, 0).tolist()

    (seconds, peak, *shape), (peer_seconds, peer_peak, *peer_shape) = run("ours"), run("pandas")
    assert shape == peer_shape, (shape, peer_shape)
    print(
        f"{name}, {path.stat().st_size / 1e6:.0f} MB: {seconds:.2f} s, {seconds / peer_seconds:.1f} times "
        f"pandas; {peak / 1e6:.0f} MB, {peak / peer_peak:.1f} times pandas",
        flush=True,
    )


def run() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for megabytes in (20, 200):
            for name, (make, written, read) in TABLES.items():
                bytes_a_row = len(make(rng, 2000).to_csv(index=False, **written)) / 2000
                make(rng, int(megabytes * 1e6 / bytes_a_row)).to_csv(path, index=False, **written)
                compare(name, path, read)
        for columns in (1000, 3000, 10_000):
            measurements(rng, 200, columns).to_csv(path, index=False)
            compare(f"200 rows of {columns:,} columns", path, {})
