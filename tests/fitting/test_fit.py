"""``fit`` and its checkpoints. All fits of the penguins share one compilation."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import sip_numpyro as sip

from ..released.test_files import FORMAT_1

Y, SPECIES = sip.data.penguins()
SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "progress_bar": False}
short_run = pytest.mark.filterwarnings("ignore::sip_numpyro.ConvergenceWarning")


@pytest.mark.extended
def test_two_seeds_agree_on_one_compilation(posterior, compilations):
    other = sip.fit(Y, seed=1, progress_bar=False)
    assert not compilations
    assert not np.array_equal(other.samples["gamma"], posterior.samples["gamma"])
    for loss in ("binder", "vi"):
        # One penguin is as likely in one cluster as in another, so no number of draws settles it.
        labels = posterior.partition(loss)
        decided = np.abs(posterior.uncertainty(labels) - 0.5) > 0.05
        assert decided.sum() >= 339
        np.testing.assert_array_equal(other.partition(loss)[decided], labels[decided])


@short_run
def test_units_change_nothing():
    posterior, other = (sip.fit(y, **SHORT) for y in (Y, 1000 * Y + 1e6))
    np.testing.assert_array_equal(other.samples["allocations"], posterior.samples["allocations"])
    np.testing.assert_allclose(other.samples["means"], 1000 * posterior.samples["means"] + 1e6, rtol=1e-9)
    np.testing.assert_allclose(
        other.log_density(1000 * Y + 1e6), posterior.log_density(Y) - 4 * np.log(1000), atol=1e-3
    )


def test_a_run_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="Lower num_samples"):
        sip.fit(Y, num_samples=10**9)


@pytest.mark.extended
@short_run
def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path = tmp_path / "run.nc"
    program = f"""
import os, sip_numpyro as sip
from sip_numpyro.fitting import checkpoint
write = checkpoint.Checkpoint.write_if_due
def write_and_die(self):
    self.next_write = 0
    write(self)
    if self.chains.done > 100:
        os._exit(9)
checkpoint.Checkpoint.write_if_due = write_and_die
sip.fit(sip.data.penguins()[0], checkpoint={str(path)!r}, **{SHORT})
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 9
    longer = {**SHORT, "num_samples": 150}
    resumed = sip.fit(Y, checkpoint=path, **longer)
    jax.tree.map(np.testing.assert_array_equal, resumed.samples, sip.fit(Y, **longer).samples)


@short_run
def test_foreign_and_damaged_checkpoints_are_left_alone(tmp_path):
    path = tmp_path / "run.nc"
    sip.fit(Y, checkpoint=path, **SHORT)
    whole = path.read_bytes()
    for content, changes, message in [
        (whole, {"y": Y[::-1]}, "run.nc comes from a run with other data"),
        (whole, {"model": sip.SIPMixture(alpha=2.0)}, "another model"),
        (whole, {"seed": 1}, "another seed"),
        (whole[: len(whole) // 2], {}, "run.nc is damaged"),
        ((FORMAT_1 / "penguins_posterior.nc").read_bytes(), {}, "holds a posterior"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sip.fit(**{"y": Y, "checkpoint": path, **SHORT, **changes})
        assert path.read_bytes() == content
