"""The invariance tests can fail: each move is broken on purpose, in a copy of the package."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# test, file, correct text, broken text
MUTATIONS = [
    ("test_allocations", "sampler/allocations.py", "uniform * total", "uniform**1.3 * total"),
    ("test_means[False]", "sampler/gaussian_components.py", "1 - step**2", "1 - step"),
    ("test_means[True]", "sampler/locations.py", "mixture.zeta * gain", "0.5 * mixture.zeta * gain"),
    ("test_covariances", "model/gaussian.py", "jnp.arange(d - 1, -1, -1)", "jnp.arange(d)"),
    (
        "test_weights[0-False]",
        "model/prior.py",
        "gaps.sum() / 2 - gaps.sum(1)",
        "gaps.sum() / 2 - 0 * gaps.sum(1)",
    ),
    ("test_weights[4-True]", "sampler/weights.py", "counts[pairs]", "0 * counts[pairs]"),
    ("test_repulsions[gamma]", "sampler/hyperparameters.py", "new - old + log_factor", "new - old"),
    (
        "test_repulsions[rho]",
        "distributions/sparse_poisson.py",
        "jax.nn.log_softmax(log_base + ratio)",
        "log_base + ratio",
    ),
    ("test_repulsions[zeta]", "model/prior.py", "self.family.location_size * locations", "locations"),
    ("test_cov_scale", "model/gaussian.py", "live.sum() * self.df / 2", "live.sum() * (self.df + 1) / 2"),
    ("test_empty_birth_death", "sampler/empty_birth_death.py", "small_empty) / (m + 1)", "small_empty)"),
    ("test_birth_death", "sampler/birth_death.py", "(m - 1) * log_rest", "m * log_rest"),
    ("test_split_merge[full]", "model/gaussian_split.py", " + d * edge * log_u", ""),
    ("test_split_merge[custom]", "sampler/pairs.py", " + parent.log_weight", ""),
    (
        "test_guided_split_merge",
        "sampler/guided_split_merge.py",
        ".sum(1) + log_beta",
        ".sum(1) + log_beta + 0.5",
    ),
    ("test_generic_components[langevin]", "sampler/generic_components.py", "rows) + back)", "rows))"),
    (
        "test_generic_components[refresh]",
        "sampler/generic_components.py",
        "shape) / jnp.sqrt(mixture.zeta)",
        "shape) / 2",
    ),
    ("test_imputation[False]", "model/gaussian.py", " - log_gap_peak", " + 3 * log_gap_peak"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("test", "file", "correct", "broken"), MUTATIONS, ids=[m[0] for m in MUTATIONS])
def test_a_broken_move_is_caught(test, file, correct, broken, tmp_path):
    for folder in ("sip_numpyro", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    source = tmp_path / "sip_numpyro" / file
    assert source.read_text().count(correct) == 1
    source.write_text(source.read_text().replace(correct, broken))
    command = [sys.executable, "-m", "pytest", "-q", f"tests/test_invariance.py::{test}"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed" in result.stdout and "off by" in result.stdout, result.stdout[-2000:]
