"""What a run leaves behind, and its form as xarray groups."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..model.program import EVENT_DIMS
from ..model.table import Table
from .storage import safe_names

SCALARS = {"num_clusters", "num_components", "gamma", "zeta"}
NOT_PER_COMPONENT = SCALARS | {"allocations", "imputed", "cov_scale"}


@dataclasses.dataclass(frozen=True)
class Record:
    sites: dict[str, np.ndarray]  # (chains, draws, ...), in the data's units
    stats: dict[str, np.ndarray]  # (chains, draws)
    y: Table
    covariates: Table | None = None

    @property
    def scalars(self) -> dict[str, np.ndarray]:
        """What has one value for each draw. A family's site may share the name of an extra field."""
        return {**{name: self.sites[name] for name in SCALARS & self.sites.keys()}, **self.stats}

    @property
    def location_names(self) -> tuple[str, ...]:
        size = self.sites["means"].shape[-1]
        tables = [table for table in (self.covariates, self.y) if table and len(table.columns) == size]
        return tables[0].columns if tables else tuple(map(str, range(size)))

    def _dims(self, name: str) -> list[str]:
        known = {**EVENT_DIMS, "allocations": ["row"], "imputed": ["gap"]}
        if name == "means" and self.location_names != self.y.columns:
            return ["component", "location"]
        if name in known or name in SCALARS:
            return known.get(name, [])
        stem = safe_names([name])[name]
        return ["component", *(f"{stem}_dim_{axis}" for axis in range(1, self.sites[name].ndim - 2))]

    @property
    def _stored_names(self) -> dict[str, str]:
        dims = {dim for name in self.sites for dim in self._dims(name)}
        return safe_names(self.sites, {"chain", "draw", *dims})

    def to_groups(self) -> dict[str, xr.Dataset]:
        """In ArviZ's layout."""
        names, stored = list(self.location_names), self._stored_names

        def dataset(variables: Mapping[str, Any], **named: Any) -> xr.Dataset:
            result = xr.Dataset(variables)
            return result.assign_coords(
                {dim: named.get(str(dim), np.arange(size)) for dim, size in result.sizes.items()}
            )

        posterior = {
            stored[name]: (["chain", "draw", *self._dims(name)], value) for name, value in self.sites.items()
        }
        stats = {
            "lp" if name == "log_joint" else name: (["chain", "draw"], value)
            for name, value in self.stats.items()
        }
        groups = {
            "posterior": dataset(posterior, column=names, column_2=names, location=names),
            "sample_stats": dataset(stats),
            "observed_data": dataset({"y": (["row", "column"], self.y.values)}, column=list(self.y.columns)),
        }
        if self.covariates:
            covariates = {"covariates": (["row", "covariate"], self.covariates.values)}
            groups["constant_data"] = dataset(covariates, covariate=list(self.covariates.columns))
        return groups

    @property
    def names(self) -> dict[str, Any]:
        """What ``from_groups`` needs besides the groups."""
        renamed = {stored: name for name, stored in self._stored_names.items() if stored != name}
        return {"y": self.y.names, "covariates": self.covariates and self.covariates.names, "sites": renamed}

    @classmethod
    def from_groups(cls, groups: Mapping[str, xr.Dataset], names: Mapping[str, Any]) -> "Record":
        def table(group: str, name: str) -> Table:
            return Table(groups[group][name].values, names[name] and tuple(names[name]))

        renamed = names.get("sites", {})
        sites = {renamed.get(name, str(name)): value.values for name, value in groups["posterior"].items()}
        stats = {
            "log_joint" if n == "lp" else str(n): value.values for n, value in groups["sample_stats"].items()
        }
        covariates = table("constant_data", "covariates") if "constant_data" in groups else None
        return cls(sites, stats, table("observed_data", "y"), covariates)
