import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sip_numpyro.numerics.matrices import lapack

# More long stacks at once than the pool has threads, and a vmap that hides their length.
CROWDED = """
import os, jax, jax.numpy as jnp
from sip_numpyro.numerics.matrices import lapack
from sip_numpyro.numerics.matrices.linalg import cholesky, invert_lower

def work(a):
    slope = jax.grad(lambda a: invert_lower(cholesky(a)).sum())(a)
    return slope, lapack.eigenvalues(a)

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
stacks = [jnp.broadcast_to(jnp.eye(40) + k / 10, (40, 40, 40)) for k in range(6)]
program = jax.jit(lambda stacks: [jax.vmap(work)(a) for a in stacks])
for _ in range(10):
    jax.block_until_ready(program(stacks))
"""


def test_long_stacks_do_not_deadlock_the_thread_pool():
    done = subprocess.run([sys.executable, "-c", CROWDED], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("cholesky", lambda a: jnp.linalg.cholesky(a, symmetrize_input=False)),
        ("invert_lower", lambda a: jnp.linalg.inv(jnp.tril(a))),
        ("eigenvalues", jnp.linalg.eigvalsh),
    ],
)
def test_pieces_give_the_values_and_gradients_of_the_whole(name, plain):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 5, 30, 60)) / 8
    stack = jnp.asarray(roots @ roots.swapaxes(-1, -2) + np.diag(np.arange(1.0, 31)))
    weights = rng.normal(size=jax.eval_shape(plain, stack).shape)

    def with_gradient(function):
        value, pull = jax.vjp(jax.vmap(function), stack)
        return value, *pull(jnp.asarray(weights, value.dtype))

    ours, theirs = (jax.jit(with_gradient, static_argnums=0)(f) for f in (getattr(lapack, name), plain))
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=1e-4)
