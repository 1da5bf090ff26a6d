"""The invariance tests can fail: each move is broken on purpose, in a copy of the package."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# test: file, correct text, broken text
MUTATIONS = {
    "allocations": ("moves/allocations.py", "uniform * total", "uniform**1.3 * total"),
    "means[full]": ("moves/means.py", "1 - step**2", "1 - step"),
    "means[diagonal]": ("moves/repulsion.py", "mixture.zeta * gain", "0.5 * mixture.zeta * gain"),
    "covariances[full]": ("families/gaussian/whiteners.py", "jnp.arange(d - 1, -1, -1)", "jnp.arange(d)"),
    "covariances[tied]": ("families/gaussian/tied.py", "tally.size.sum()", "tally.size.max()"),
    "covariances[spherical]": ("families/gaussian/spherical.py", "self.location_size * size", "size"),
    "weights[0-False]": ("model/prior.py", "2 - gaps.sum(1)", "2 - 0 * gaps.sum(1)"),
    "weights[4-True]": ("moves/weights.py", "shapes[first].ravel()", "1 + 0 * shapes[first].ravel()"),
    "repulsions[gamma]": ("moves/log_walk.py", "jacobian=log_factor", "jacobian=0.0"),
    "repulsions[rho]": ("distributions/sparse_poisson.py", "jax.nn.log_softmax(log_base", "(log_base"),
    "repulsions[zeta]": ("model/prior.py", "self.family.location_size * locations", "locations"),
    "cov_scale[full]": ("families/gaussian/base.py", "precisions).sum(0) / 2", "precisions).sum(0) / 3"),
    "cov_scale[tied]": ("families/gaussian/tied.py", "jnp.ones(1, bool)", "jnp.zeros(1, bool)"),
    "cov_scale_and_factor[full]": ("moves/cov_factor.py", "len(factor) * log_stretch", "log_stretch"),
    "cov_scale_and_factor[tied]": ("moves/cov_factor.py", "2 * shift * (", "shift * ("),
    "collapsed_allocations[full]": (
        "families/gaussian/predictive.py",
        "self.df + 1) / 2",
        "self.df - 1) / 2",
    ),
    "sequential_split_merge[full]": ("moves/sequential_split_merge.py", "-tried.log_screening", "0.0"),
    "sequential_split_merge[tied]": ("families/gaussian/tied.py", " + rest.size", ""),
    "sequential_split_merge[spherical]": ("moves/sequential_allocation.py", "clusters * places", "clusters"),
    "sequential_split_merge_of_a_fixed_number[full]": (
        "moves/sequential_split_merge.py",
        "pair.layout.log_allocation",
        "0.5 * pair.layout.log_allocation",
    ),
    "empty_birth_death": ("moves/empty_birth_death.py", "small_empty) / (m + 1)", "small_empty)"),
    "birth_death[full]": ("moves/birth_death.py", "(m - 1) * log_rest", "m * log_rest"),
    "split_merge[full]": ("families/gaussian/moment_split.py", "d * edge * jnp.log(u1 * u2)", "0.0"),
    "split_merge[tied]": ("families/gaussian/tied.py", " + log_jacobian", ""),
    "split_merge[spherical]": ("families/gaussian/spherical.py", "within / (u1 * u2)", "within"),
    "split_merge_of_a_custom_family": ("moves/pairs.py", "jacobian=log_total", "jacobian=0.0"),
    "guided_split_merge[full]": ("moves/guided_split_merge.py", "logmeanexp", "logsumexp"),
    "generic_components[Langevin]": (
        "moves/langevin.py",
        "_log_transition(new, old.position, step) -",
        "0 *",
    ),
    "generic_components[PriorDraws]": ("moves/prior_draws.py", "/ jnp.sqrt(mixture.zeta)", "/ 2"),
    "gaps[full]": ("families/gaussian/base.py", " - log_gap_peak", " + 3 * log_gap_peak"),
    "a_sweep_on_rounded_rows": (
        "moves/latents.py",
        "draw_latents(own, block, uniform)",
        "draw_latents(own, block, uniform**3)",
    ),
}


@pytest.mark.parametrize("test", MUTATIONS)
def test_a_mutation_still_applies(test):
    file, correct, _ = MUTATIONS[test]
    assert (ROOT / "sip_numpyro" / file).read_text().count(correct) == 1


@pytest.mark.slow
@pytest.mark.parametrize("test", MUTATIONS)
def test_a_broken_move_is_caught(test, tmp_path):
    file, correct, broken = MUTATIONS[test]
    for folder in ("sip_numpyro", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    source = tmp_path / "sip_numpyro" / file
    source.write_text(source.read_text().replace(correct, broken))
    module = "families/test_latents.py" if "rounded" in test else "moves/test_invariance.py"
    command = [sys.executable, "-m", "pytest", "-q", f"tests/{module}::test_{test}"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed" in result.stdout and "off by" in result.stdout, result.stdout[-2000:]
