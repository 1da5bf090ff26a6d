"""The prior on the number of clusters that a model implies."""

import jax
import jax.numpy as jnp
import numpy as np

from ..distributions.arguments import as_count
from ..distributions.selberg_dirichlet import draw_padded
from ..families import Options
from ..model.binding import prior_of
from ..model.mixture import SIPMixture
from ..model.prior import Prior

BATCH = 20_000


@jax.jit
def _draw_gamma_and_size(key: jax.Array, prior: Prior, quantiles: jax.Array) -> tuple[jax.Array, jax.Array]:
    learned = "gamma" in prior.learned
    gamma = (
        prior.gamma.distribution.sample(key, quantiles.shape)
        if learned
        else jnp.full(quantiles.shape, prior.gamma)
    )
    cumulative = jnp.cumsum(jnp.exp(jax.vmap(prior.log_size_probs)(gamma)), 1)
    return gamma, 1 + (cumulative < quantiles[:, None] * cumulative[:, -1:]).sum(1)


_draw_weights = jax.jit(jax.vmap(draw_padded, (0, None, 0, 0, None, None)), static_argnums=(4, 5))


def draw_weights(model: SIPMixture, key: jax.Array, count: int) -> np.ndarray:
    """Exact draws of the weights under all hyperpriors, padded with zeros. M is stratified."""
    if not isinstance(model, SIPMixture):
        raise TypeError(f"model must be a SIPMixture, got {model!r}.")
    prior = prior_of(model.replace(**Options(cov_scale=1.0)._asdict()), 1)
    gamma_key, strata_key, weights_key = jax.random.split(key, 3)
    quantiles = (np.arange(count) + np.asarray(jax.random.uniform(strata_key, (count,)))) / count
    gamma, size = _draw_gamma_and_size(gamma_key, prior, quantiles)
    width = min(4 * -(-int(size.max()) // 4), prior.capacity)  # few widths, so few compilations
    keys = jax.random.split(weights_key, count)
    weights = np.asarray(
        _draw_weights(keys, jnp.asarray(prior.alpha, float), gamma, size, width, prior.symmetric), float
    )
    if not np.isfinite(weights).all():
        raise FloatingPointError(
            "The prior on gamma reaches values beyond the precision. Give it lighter tails."
        )
    return weights / weights.sum(1, keepdims=True)


def prior_num_clusters(
    model: SIPMixture, num_rows: int, *, num_draws: int = 100_000, seed: int = 0
) -> np.ndarray:
    """The prior probabilities of 1, 2, ..., ``max_components`` clusters among ``num_rows`` rows.

    They come from exact draws, so each has a standard error of at most ``0.5 / sqrt(num_draws)``.

    >>> model = sip.SIPMixture(gamma=1.0, num_components=8, symmetric=False)
    >>> probs = sip.prior_num_clusters(model, 100)
    >>> print(f"{probs @ np.arange(1, 9):.0f}")
    7
    """
    num_rows, num_draws = as_count("num_rows", num_rows), as_count("num_draws", num_draws)
    rng, batches, occupied = np.random.default_rng(seed), -(-num_draws // BATCH), []
    for key in jax.random.split(jax.random.key(seed), batches):
        # NumPy gives its rounding error to the last category, which must not be padding.
        weights = np.sort(draw_weights(model, key, -(-num_draws // batches)), 1)
        occupied.append((rng.multinomial(num_rows, weights) > 0).sum(1))
    counts = np.bincount(np.concatenate(occupied), minlength=model.max_components + 1)[1:]
    return counts / counts.sum()
