"""The invariance tests can fail: each move is broken on purpose, in a copy of the package."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# test: file, correct text, broken text
MUTATIONS = {
    "allocations[cpu]": ("numerics/slots.py", "uniform * total", "uniform**1.3 * total"),
    "allocations[accelerator]": ("numerics/slots.py", "uniform * sums", "uniform**1.3 * sums"),
    "means[full]": ("families/gaussian/updates.py", "jnp.sqrt(1 - step**2)", "jnp.sqrt(1 - step)"),
    "means[diagonal]": ("families/updates.py", "self.zeta * gain", "0.5 * self.zeta * gain"),
    "covariances[full]": ("families/gaussian/whiteners.py", "jnp.arange(d - 1, -1, -1)", "jnp.arange(d)"),
    "covariances[tied]": ("families/gaussian/covariance/tied.py", "size.sum()", "size.max()"),
    "covariances[spherical]": (
        "families/gaussian/covariance/spherical.py",
        "self.location_size * size",
        "size",
    ),
    "weights[0-False]": ("model/prior.py", "else gaps.sum() / 2 - gaps", "else gaps.sum() / 2 - 0 * gaps"),
    "weights[4-True]": ("moves/weights.py", "shapes[first].ravel()", "1 + 0 * shapes[first].ravel()"),
    "repulsions[gamma]": ("moves/repulsion_strength.py", "jacobian=log_factor", "jacobian=0.0"),
    "repulsions[rho]": ("distributions/sparse_poisson.py", "jax.nn.log_softmax(log_base", "(log_base"),
    "repulsions[zeta]": ("model/prior.py", "self.family.location_size * locations", "locations"),
    "cov_scale[full]": (
        "families/gaussian/scale_updates.py",
        "family.covariance.scale_shape) / 2",
        "family.covariance.scale_shape) / 3",
    ),
    "cov_scale[diagonal]": ("distributions/log_walk.py", "jacobian=log_factor", "jacobian=0.0"),
    "cov_scale[tied]": ("families/gaussian/covariance/tied.py", "jnp.ones(1, bool)", "jnp.zeros(1, bool)"),
    "cov_scale_and_factor[full]": (
        "families/gaussian/scale_updates.py",
        "len(factor) * log_stretch",
        "log_stretch",
    ),
    "cov_scale_and_factor[tied]": ("families/gaussian/scale_updates.py", "2 * shift * (", "shift * ("),
    "collapsed_allocations[full]": (
        "families/gaussian/predictive.py",
        "self.df + 1) / 2",
        "self.df - 1) / 2",
    ),
    "hamiltonian[full]": ("families/gaussian/flow.py", "(jnp.arange(d) - d)", "(jnp.arange(d)[::-1] - d)"),
    "hamiltonian_of_parts[t]": ("moves/hamiltonian.py", "jnp.log(end.chance / first_chance)", "0.0"),
    "hamiltonian[diagonal]": ("moves/hamiltonian.py", "(end.positions) == is_free", "(positions) == is_free"),
    "hamiltonian_of_parts[categories]": (
        "families/categories.py",
        "jnp.zeros(len(atoms.params))",
        "atoms.params.sum(1)",
    ),
    "known_labels[hamiltonian]": (
        "moves/hamiltonian.py",
        "prior.alpha - prior.labelled - 0.5",
        "prior.alpha - 0.5",
    ),
    "sequential_split_merge[full]": ("moves/sequential/split_merge.py", "-tried.log_screening", "0.0"),
    "sequential_split_merge[tied]": (
        "families/gaussian/covariance/tied.py",
        "pooled.scatter, pooled.size",
        "pooled.scatter, 0.0",
    ),
    "sequential_split_merge_of_a_fixed_number[full]": (
        "moves/sequential/split_merge.py",
        "layout.log_allocation",
        "0.5 * layout.log_allocation",
    ),
    "sequential_split_merge[spherical]": ("moves/sequential/tries.py", ".sum()) * places *", ".sum()) *"),
    "splits_from_outliers": (
        "moves/sequential/tries.py",
        "will_do * entries(weights, anchors[1])",
        "will_do * 1",
    ),
    "blocks_of_several_rows[cpu]": (
        "moves/sequential/allocation.py",
        "sum(where=joins)",
        "min(where=joins, initial=0)",
    ),
    "blocks_of_several_rows[accelerator]": (
        "numerics/selection.py",
        "totals <= to_index(uniform,",
        "totals <= to_index(uniform / 9,",
    ),
    "new_divisions_that_keep_some_rows": (
        "moves/sequential/tries.py",
        "(positions >= kept)",
        "((positions >= kept) | (as_before < 0))",
    ),
    "collapsed_allocations_of_some_rows": (
        "moves/collapsed_allocations.py",
        "block, old == slot",
        "block, old < 0",
    ),
    "a_fixed_number_among_more_slots": ("moves/sequential/tries.py", "mixture.live & ~occupied", "~occupied"),
    "guided_split_merge_of_a_custom_family": ("moves/guided/split_merge.py", "logmeanexp", "logsumexp"),
    "empty_birth_death": (
        "moves/empty_birth_death.py",
        "small_empty) / (m + 1 - prior.num_known)",
        "small_empty)",
    ),
    "empty_birth_death_that_rescales_the_weights[full]": (
        "moves/empty_birth_death.py",
        "num_rows + size * prior.alpha",
        "num_rows",
    ),
    "generic_components[langevin_steps]": (
        "families/laplace/langevin.py",
        "proposal=of_back - of_there",
        "proposal=0.0",
    ),
    "shared_parameters": (
        "families/laplace/langevin.py",
        "prior=new.shared.log_prior - old.shared.log_prior",
        "prior=0.0",
    ),
    "sequential_split_merge_of_a_custom_family": (
        "families/laplace/proposal.py",
        " + log_diagonal(fit.root)",
        "",
    ),
    "known_labels[allocations]": ("moves/allocations.py", "rows.known < 0", "rows.known < 1"),
    "known_labels[imputation]": (
        "moves/imputation.py",
        "(log_densities, slot, known)",
        "(log_densities, slot, None)",
    ),
    "known_labels[swaps]": ("moves/known_labels.py", "likelihood=gain", "likelihood=gain / 2"),
    "known_labels[weights]": ("moves/weights.py", "state.counts - prior.labelled", "state.counts"),
    "known_labels[paper]": ("moves/empty_birth_death.py", "(counts - prior.labelled).sum()", "counts.sum()"),
    "known_labels[empty]": ("moves/empty_birth_death.py", "m + 1 - prior.num_known", "m + 1"),
    "one_rate_of_labelling": ("model/prior.py", "if self.num_known else terms", "if False else terms"),
    "known_labels[guided]": ("moves/guided/pairs.py", "if_allowed(second, -1, known)", "second"),
    "known_labels[sequential]": (
        "moves/sequential/tries.py",
        "components + 1 - context.num_known",
        "components + 1",
    ),
    "known_labels[fixed]": (
        "moves/sequential/split_merge.py",
        "rows.known.ravel() < 0",
        "rows.known.ravel() < 1",
    ),
    "generic_components[prior_draws]": ("families/laplace/langevin.py", "/ jnp.sqrt(state.zeta)", "/ 2"),
    "imputation[full]": ("families/gaussian/density.py", " - log_conditional", " + 3 * log_conditional"),
    "tails": ("families/gaussian/student_t.py", "jacobian=log_factor", "jacobian=0.0"),
    "weighted_rows[t]": (
        "families/gaussian/updates.py",
        "._replace(size=state.counts)",
        "._replace(size=state.counts + 1)",
    ),
    "weighted_rows[t-tied]": (
        "families/gaussian/student_t.py",
        "* 2 / (df + distances)",
        "* 2 / (df + 2 * distances)",
    ),
    "skewed_components[covariances]": (
        "families/gaussian/skew/updates.py",
        "log_skewness_prior(new) -",
        "0 *",
    ),
    "skewed_components[skewness]": (
        "families/gaussian/skew/updates.py",
        "+ after.log_slope",
        "+ before.log_slope",
    ),
    "skewed_components[locations]": (
        "families/gaussian/skew/density.py",
        "log_jacobian - 2 * log_distance.sum()",
        "0 * log_jacobian",
    ),
    "counts": ("families/counts.py", "old.location**2 - new.location**2", "0 * new.location"),
    "categories": ("families/categories.py", "log_gamma(1 + fits)", "log_gamma(2 + fits)"),
    "censored_cells[censored]": ("families/gaussian/censoring.py", "jacobian=log_jacobian", "jacobian=0.0"),
    "censored_cells[censored-t]": (
        "families/gaussian/censoring.py",
        "given.spread / jnp.sqrt(weights)",
        "given.spread * weights",
    ),
    "censored_cells[censored-skewed]": (
        "families/gaussian/censoring.py",
        "[0]) + residuals.log_slope[0]",
        "[0])",
    ),
    "cells_of_a_transformed_column": (
        "families/gaussian/cell_bounds.py",
        "(recorded - half, recorded",
        "(recorded, recorded",
    ),
    "censored_cells[censored-tied]": (
        "families/gaussian/censoring.py",
        "0.5 * family.covariance.has_own_scales",
        "0.5",
    ),
    "imputation_of_parts[t]": (
        "families/gaussian/student_t.py",
        "jnp.sqrt(weights)[:, None]",
        "weights[:, None] ** 3",
    ),
    "births_of_parts[classes]": (
        "families/categories.py",
        "jnp.log(-jnp.log(rng.uniform(",
        "3 * jnp.log(-jnp.log(rng.uniform(",
    ),
    "refitted_split_merge[classes]": (
        "families/categories.py",
        "params.sum() + self.log_uniform",
        "0.5 * params.sum()",
    ),
    "refitted_split_merge[mixed]": ("families/counts.py", "(of_location + log_logistic", "(log_logistic"),
    "refitted_split_merge[skewed]": (
        "families/gaussian/skew/skewed.py",
        "of_normal + of_skewness + log_jacobian",
        "of_normal",
    ),
    "the_accelerator_path": ("numerics/moments.py", "map(jnp.add, a, b)", "map(jnp.maximum, a, b)"),
    "the_forms_for_many_rows[False]": ("numerics/moments.py", " = place[second, first] =", " ="),
    "the_forms_for_many_rows[True]": ("numerics/moments.py", "), labels, len(", "), abs(labels), len("),
    "rows_on_two_devices": ("moves/sequential/tries.py", "rows.across_devices(totals[2])", "totals[2]"),
    "walls[weights]": ("sampler/larger_models/walls.py", "jnp.log(value).sum() if", "0.0 if"),
    "walls[locations]": ("sampler/larger_models/walls.py", "= is_reversible & (", "= ("),
    "held_allocations": ("sampler/sweep.py", "counts=last.counts,", "counts=last.counts + 1,"),
}


def test_each_mutation_has_one_place_in_the_source():
    counts = {
        test: (ROOT / "sip_numpyro" / file).read_text().count(correct)
        for test, (file, correct, _) in MUTATIONS.items()
    }
    assert not {test: count for test, count in counts.items() if count != 1}, "Break these moves anew."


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
    target = f"tests/moves/{module}::test_{test}"
    command = [sys.executable, "-m", "pytest", "-q", "--disable-warnings", target]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "1 failed" in result.stdout and "off by" in result.stdout, result.stdout[-2000:]
