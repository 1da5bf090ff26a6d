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
    "splits_from_outliers": (
        "moves/sequential_allocation.py",
        "take(scene.tickets, take(members.rows, 0)) / tickets",
        "1 / together",
    ),
    "merges_that_stop_early": ("moves/sequential_allocation.py", "(splits, MOST_SCREENING,", "(splits, 0.0,"),
    "empty_birth_death": ("moves/empty_birth_death.py", "small_empty) / (m + 1)", "small_empty)"),
    "gentle_birth_death": ("moves/empty_birth_death.py", "counts.sum() + size * prior.alpha", "counts.sum()"),
    "birth_death[full]": ("moves/birth_death.py", "(m - 1) * log_rest", "m * log_rest"),
    "split_merge[full]": ("families/gaussian/moment_split.py", "d * edge * jnp.log(u1 * u2)", "0.0"),
    "split_merge[tied]": ("families/gaussian/tied.py", " + log_jacobian", ""),
    "split_merge[spherical]": ("families/gaussian/spherical.py", "within / (u1 * u2)", "within"),
    "split_merge_of_a_custom_family": ("moves/pairs.py", "jacobian=log_total", "jacobian=0.0"),
    "split_merge[diagonal]": ("moves/pairs.py", "as_neighbour / as_parent", "as_neighbour * small.size"),
    "guided_split_merge[full]": ("moves/guided_split_merge.py", "logmeanexp", "logsumexp"),
    "generic_components[Langevin]": (
        "moves/langevin.py",
        "_log_transition(new, old.position, step) -",
        "0 *",
    ),
    "generic_components[PriorDraws]": ("moves/prior_draws.py", "/ jnp.sqrt(mixture.zeta)", "/ 2"),
    "gaps[full]": ("families/gaussian/base.py", " - log_gap_peak", " + 3 * log_gap_peak"),
    "tails": ("moves/tails.py", "jacobian=log_factor", "jacobian=0.0"),
    "core_update[t]": ("moves/core_updates.py", "._replace(size=counts)", "._replace(size=counts + 1)"),
    "core_update[skewed]": ("moves/core_updates.py", "_log_lean_prior(part, new) -", "0 *"),
    "leans": ("moves/leans.py", "+ after.log_slope", "+ before.log_slope"),
    "slides": ("families/mixed/skewed.py", "log_jacobian - 2 * log_distance.sum()", "0 * log_jacobian"),
    "column_walks": ("moves/column_walks.py", "old.location**2 - new.location**2", "0 * new.location"),
    "redraws": ("families/mixed/categories.py", "log_gamma(1 + tally)", "log_gamma(2 + tally)"),
    "coarse_cells[coarse]": ("moves/coarse_cells.py", "jacobian=log_jacobian", "jacobian=0.0"),
    "coarse_cells[coarse-t]": (
        "moves/coarse_cells.py",
        "given.spread / jnp.sqrt(weights)",
        "given.spread * weights",
    ),
    "coarse_cells[coarse-skewed]": ("moves/coarse_cells.py", " + residuals.log_slope[0]", ""),
    "gaps_of_parts[t]": (
        "families/mixed/student_t.py",
        "jnp.sqrt(weights)[:, None]",
        "weights[:, None] ** 3",
    ),
    "blind_jumps[classes]": (
        "families/mixed/categories.py",
        "params.sum() + self._log_uniform",
        "0.5 * params.sum()",
    ),
    "refitted_split_merge[mixed]": (
        "families/mixed/counts.py",
        "(of_location + log_logistic",
        "(log_logistic",
    ),
    "refitted_split_merge[skewed]": (
        "families/mixed/skewed.py",
        "of_core + of_leans + log_jacobian",
        "of_core",
    ),
    "guided_split_merge_of_parts[classes]": (
        "families/mixed/categories.py",
        ".sum() - log_normalizer",
        ".sum()",
    ),
    "the_accelerator_path": (
        "moves/allocations.py",
        "uniform * cumulative[-1]",
        "uniform**1.3 * cumulative[-1]",
    ),
    "the_forms_for_many_rows[False]": ("families/gaussian/moments.py", " = place[second, first] =", " ="),
    "the_forms_for_many_rows[True]": (
        "families/gaussian/moments.py",
        "), labels, len(",
        "), abs(labels), len(",
    ),
    "held_allocations": (
        "sampler/sweep.py",
        "Held(state.labels, state.tally,",
        "Held(held.labels, state.tally,",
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
    shutil.copy(ROOT / "conftest.py", tmp_path)
    source = tmp_path / "sip_numpyro" / file
    source.write_text(source.read_text().replace(correct, broken))
    name = f"def test_{test.partition('[')[0]}("
    (module,) = (path.name for path in Path(__file__).parent.glob("test_*.py") if name in path.read_text())
    command = [sys.executable, "-m", "pytest", "-q", "-m", "", f"tests/moves/{module}::test_{test}"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed" in result.stdout and "off by" in result.stdout, result.stdout[-2000:]
