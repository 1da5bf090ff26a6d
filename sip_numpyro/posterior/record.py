"""What a run leaves behind."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..families.protocol import ComponentFamily
from ..model.binding import Data
from ..model.labelling import UNLABELLED_WEIGHTS
from ..model.program import LABEL_FREE, SITE_DIMS
from ..model.size_prior import is_pressed
from ..system.progress import Progress
from ..tables.columns import Columns
from ..tables.table import Table

# In a merged posterior, this site holds for each component the lowest slot of its cluster.
MERGED_INTO = "merged_into"
MOST_ENTRIES, FEW_ENTRIES = 32, 4


def frequencies(counts: Int[np.ndarray, "chains draws"], name: str) -> pd.Series:
    shares = np.bincount(counts.ravel())[1:] / counts.size
    return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name=name), name="probability")


@dataclasses.dataclass(frozen=True)
class Record:
    sites: dict[str, Float[np.ndarray, "chains draws ..."]]  # in the data's units
    stats: dict[str, Float[np.ndarray, "chains draws"]]
    family: ComponentFamily  # for its densities and its sites; its prior need not be the fitted one
    y: Table
    columns: Columns
    covariates: Table | None = None
    progress: Progress = Progress()
    # Within a larger model: its sites on which the mixture's "rows", "likelihood" or "prior" depend.
    outer_sites: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)
    sweeps_per_draw: int | None = None  # where ``fit`` made the draws
    stopped_in: Literal["warm-up", "sampling"] | None = None  # by a time limit
    # The user's sites that belong to no component: a family's shared ones, and a surrounding model's.
    shared_sites: tuple[str, ...] = ()
    saved_location_names: Sequence[str] | None = None  # they may depend on code that a file lacks
    merged_to: int | None = None  # the number of clusters that merging was asked for

    @classmethod
    def of(cls, data: Data, sites: dict, stats: dict, **others: Any) -> "Record":
        shared = tuple(data.family.sites.shared_by_user)
        return cls(
            sites, stats, data.family, data.y, data.columns, data.covariates, shared_sites=shared, **others
        )

    @property
    def num_rows(self) -> int:
        return len(self.y.values)

    @property
    def num_draws(self) -> int:
        return self.sites["weights"][..., 0].size

    @property
    def capacity(self) -> int:
        return self.sites["weights"].shape[-1]

    @property
    def heading(self) -> str:
        chains, draws, _ = self.sites["weights"].shape
        size = (
            f"{self.num_rows:,} rows x {len(self.y.columns)} column(s), {chains} chain(s) x {draws:,} draws"
        )
        return f"{size}, components merged" if self.is_merged else size

    @property
    def fixed_size(self) -> str | None:
        """In words, the number that the user chose and that is therefore no finding."""
        if self.is_merged:
            return f"{self.merged_to} cluster(s), as asked for" if self.merged_to else None
        return None if "num_components" in self.sites else f"{self.capacity} component(s), fixed beforehand"

    @property
    def early_end(self) -> list[str]:
        """A note, if a time limit ended the run while it kept draws."""
        if self.stopped_in != "sampling":
            return []
        if self.is_merged:
            return ["The time limit ended the run, and these clusters were merged from its draws so far."]
        draws = self.sites["weights"].shape[1]
        return [f"The time limit ended the run, and these are the {draws:,} draws a chain so far."]

    @property
    def matrix(self) -> Float[np.ndarray, "rows columns+covariates"]:
        return np.hstack([table.values for table in (self.y, self.covariates) if table])

    @property
    def samples(self) -> dict[str, Any]:
        return {name: value.reshape(self.num_draws, *value.shape[2:]) for name, value in self.sites.items()}

    @property
    def component_sites(self) -> dict[str, Float[np.ndarray, "draws K ..."]]:
        return {name: value for name, value in self.samples.items() if self.dims(name)[:1] == ["component"]}

    @property
    def is_merged(self) -> bool:
        return MERGED_INTO in self.sites

    def merged_into(self, draws: Any) -> Int[np.ndarray, "draws K"]:
        """Without merging, each component is a cluster of its own."""
        own = np.broadcast_to(np.arange(self.capacity), (self.num_draws, self.capacity))
        return self.samples.get(MERGED_INTO, own)[draws]

    @property
    def cluster_sites(self) -> dict[str, Float[np.ndarray, "draws K ..."]]:
        """The components' sites. A merged cluster has, in its lowest slot, those that a union of them has."""
        sites = {name: x for name, x in self.component_sites.items() if name != UNLABELLED_WEIGHTS}
        if not self.is_merged:
            return sites
        weights = (sites[MERGED_INTO][:, None] == np.arange(self.capacity)[:, None]) * sites["weights"][
            :, None
        ]
        shares = weights / np.maximum(weights.sum(2, keepdims=True), 1e-30)
        averaged = ["means"] if self.family.user_code else ["means", "rates", "probabilities"]
        found = {name: shares @ sites[name] for name in averaged if name in sites}
        if self.family.closed_forms and self.family.closed_forms.is_normal:
            for name in {"covariances", "variances"} & sites.keys():
                offsets = (sites["means"][:, None] - found["means"][:, :, None])[..., : sites[name].shape[2]]
                between = "skj,skjd,skje->skde" if name == "covariances" else "skj,skjd,skjd->skd"
                found[name] = np.einsum("skj,sj...->sk...", shares, sites[name])
                found[name] = found[name] + np.einsum(between, shares, offsets, offsets, optimize=True)
        return {"weights": weights.sum(2), **found}

    @property
    def scalars(self) -> dict[str, Float[np.ndarray, "chains draws"]]:
        """The label-free scalars by which the chains are judged."""
        if self.is_merged:  # how a cluster is tiled says nothing about it
            return {"num_clusters": self.sites["num_clusters"], **self.shared_entries}
        sites = {name: self.sites[name] for name in self.label_free_sites} | self.shared_entries
        # Not log_joint: with M random, how it moves depends on the units of the data.
        return sites | {name: self.stats[name] for name in self.stats.keys() & {"log_rows"}}

    @property
    def label_free_sites(self) -> list[str]:
        return [
            name
            for name in (*LABEL_FREE, *self.family.sites.diagnosed)
            if name in self.sites and name not in self.shared_sites
        ]

    @property
    def shared_entries(self) -> dict[str, Float[np.ndarray, "chains draws"]]:
        """Each entry of the shared sites. Of a large one, such as latent rows, only the first few."""
        found = {}
        for name in self.shared_sites:
            values = self.sites[name]
            shown = MOST_ENTRIES if values[0, 0].size <= MOST_ENTRIES else FEW_ENTRIES
            for index in itertools.islice(np.ndindex(values.shape[2:]), shown):
                found[f"{name}[{', '.join(map(str, index))}]" if index else name] = values[(..., *index)]
        return found

    @property
    def capacity_warnings(self) -> list[str]:
        if not is_pressed(self.sites.get("num_components", 0), self.capacity):
            return []
        return [
            f"The posterior presses on max_components={self.capacity}, so the data may hold more clusters "
            "than the model allows. Raise max_components and run again."
        ]

    @property
    def location_names(self) -> tuple[str, ...]:
        if "location" in (own := self.family.sites.axis_names(self.y)):
            return own["location"]
        if self.saved_location_names:
            return tuple(self.saved_location_names)
        size = self.sites["means"].shape[-1]
        code = self.family.user_code
        if code and self.covariates and len(self.covariates.columns) == size and code.has_coefficients:
            return self.covariates.columns
        return self.y.columns if len(self.y.columns) == size else tuple(map(str, range(size)))

    @property
    def axis_names(self) -> dict[str, tuple[str, ...]]:
        """The names along each dimension that has some."""
        names = dict.fromkeys(["column", "column_2", "location"], self.location_names)
        return {**names, **self.family.sites.axis_names(self.y)}

    def dims(self, name: str) -> list[str]:
        """Of one draw of a site."""
        if name in self.shared_sites:
            return [f"{name}_dim_{axis}" for axis in range(self.sites[name].ndim - 2)]
        if name == MERGED_INTO:
            return ["component"]
        if name == "means" and self.location_names != self.y.columns:
            return ["component", "location"]
        return (
            SITE_DIMS[name] if name in SITE_DIMS else self.family.sites.dims(name, self.sites[name].ndim - 2)
        )
