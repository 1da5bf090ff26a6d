"""Refusing a run whose draws cannot fit in memory."""

from collections.abc import Mapping

import psutil

# The share of the free memory that may be planned for.
USABLE = 0.6
MOST_STORED_ALLOCATIONS = 500_000_000
REMEDIES = {
    "allocations": ", or pass store_allocations=False",
    "covariances": ', or use covariance="diagonal"',
}


def available_memory() -> int:
    """In bytes."""
    return psutil.virtual_memory().available


def check_room_for_draws(bytes_by_site: Mapping[str, int], num_draws: int, available: int) -> int:
    """The bytes that they need."""
    if (needed := num_draws * sum(bytes_by_site.values())) > USABLE * available:
        largest = max(bytes_by_site, key=bytes_by_site.__getitem__)
        raise MemoryError(
            f"{num_draws:,} draws need {needed / 1e9:,.1f} GB, mostly for {largest}, and only "
            f"{available / 1e9:.1f} GB of memory is free for them and their summaries. Lower num_samples "
            f"(and raise sweeps_per_draw), num_chains or max_components{REMEDIES.get(largest, '')}."
        )
    return needed
