"""JAX's persistent cache, from which a later process takes the programs that this one has compiled."""

import contextlib

import jax
import platformdirs

MOST_BYTES = 500_000_000


def use_compilation_cache() -> None:
    """Give the cache a folder, unless the user has chosen one or has switched the cache off."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("sip_numpyro") / "jax"
    with contextlib.suppress(OSError):  # a read-only home costs only time
        # A program that MCMC compiles holds the data, so nobody else may read the folder.
        folder.mkdir(0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if settings["jax_compilation_cache_max_size"] == -1:
            jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
