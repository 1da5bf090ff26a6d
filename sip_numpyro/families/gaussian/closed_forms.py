"""Outlines, quantiles and margins of normal components, for summaries and plots."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...tables.units import Units
from ..components import Part, Values
from ..options import Options
from .density import NormalDensity


class NormalForms(Part):
    family: NormalDensity

    @property
    def is_normal(self) -> bool:
        return self.family.is_normal

    def contour(
        self, estimates: Values, pair: list[int], squared_radius: float
    ) -> Float[np.ndarray, "points 2"]:
        """The residuals at one Mahalanobis distance."""
        variances, directions = np.linalg.eigh(self.family.covariance.covariance_among(estimates, pair))
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return circle * np.sqrt(squared_radius * np.maximum(variances, 0)) @ directions.T

    def outline(self, estimates: Values, pair: list[int], prob: float) -> Float[np.ndarray, "points 2"]:
        return estimates["means"][pair] + self.contour(estimates, pair, -2 * np.log1p(-prob))

    def quantiles(self, sites: Values, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        scales = np.sqrt(self.family.covariance.covariance_among(sites, [place])[:, 0].astype(float))
        return sites["means"][:, place, None] + scales * self.standard_quantiles(sites, place, scores)

    def standard_quantiles(self, sites: Values, place: int, scores: np.ndarray) -> np.ndarray:
        """Those of a column with the location 0 and the scale 1, for each draw or for all of them."""
        return scores

    def marginal(self, sites: Values, columns: list[int]) -> tuple[NormalDensity, dict[str, Any]]:
        chosen = {**sites, "means": sites["means"][..., columns]}
        for name in sites.keys() & self.family.sites.unit_factors(Units.identity(1)).keys():
            chosen[name] = sites[name][..., columns]
            chosen[name] = (
                chosen[name][..., columns, :] if self.family.covariance.correlated else chosen[name]
            )
        covariance = self.family.covariance.build(Options(cov_scale=1.0), len(columns))
        return type(self.family)(covariance), chosen
