"""``merged()`` on groups of odd shapes, beside methods that are made for them."""

import importlib.util
import warnings
from typing import Any

from .accuracy import has_data, index_of, merged_indices, table_of
from .common import quiet_fit
from .data_sets import DataSet
from .odd_shapes import from_libraries, odd_shapes

# The rule for merging was chosen on the seeds 0, 1, 5 and 6, and without the libraries' sets.
SEED = 2
RUN = {"num_chains": 4, "num_warmup": 250, "num_samples": 250, "sweeps_per_draw": 4}


def _beside_peers(data: DataSet) -> dict[str, Any]:
    from sklearn.cluster import HDBSCAN, SpectralClustering

    posterior, count = quiet_fit(data.y, **RUN), len(set(data.classes))
    peers = {
        "HDBSCAN": HDBSCAN(),
        "spectral": SpectralClustering(count, affinity="nearest_neighbors", random_state=0),
    }
    if importlib.util.find_spec("genieclust"):
        peers["Genie"] = importlib.import_module("genieclust").Genie(n_clusters=count)
    with warnings.catch_warnings(action="ignore"):
        others = {name: index_of(data, peer.fit_predict(data.y)) for name, peer in peers.items()}
    return {"index": index_of(data, posterior.partition()), **merged_indices(data, posterior), **others}


def run() -> None:
    if has_data():
        for sets in (odd_shapes(SEED), from_libraries()):
            print(table_of(sets, _beside_peers).mean().round(3).to_dict())
