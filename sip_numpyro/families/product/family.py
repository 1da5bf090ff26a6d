"""The product as a family. It has an optional part where its factors have it."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...numerics.random_numbers import RandomNumbers
from ...numerics.rows import Rows
from ...numerics.shapes import Scalar
from ..components import Atom, Part, Row, Values, part
from ..parts import Allocator, ClosedForms
from ..protocol import ComponentFamily
from ..updates import Allocated, Update
from .factors import Factors, Group, own_rows
from .proposal import Flows, Predictives, ProductProposal
from .sites import ProductSites


class ProductCensoring(Part):
    family: Factors

    def within_bounds(self, exact: Rows, observed: Rows) -> Rows:
        def of_factor(factor: ComponentFamily, group: Group) -> Rows:
            if factor.censoring is None:
                return own_rows(observed, group)
            return factor.censoring.within_bounds(own_rows(exact, group), own_rows(observed, group))

        each = itertools.starmap(of_factor, self.family.each())
        return observed.with_blocks(self.family.join_cells([rows.blocks for rows in each], -2))

    def log_density(self, atom: Atom, row: Row) -> Scalar:
        def density_of(factor: ComponentFamily) -> Callable:
            return factor.censoring.log_density if factor.censoring else factor.log_density_with_missing

        return self.family.log_product(density_of, atom, row)


class MeasuredForms(NamedTuple):
    """The closed forms of the first factor."""

    forms: ClosedForms
    columns: Group

    @property
    def is_normal(self) -> bool:
        return self.forms.is_normal

    def outline(
        self, estimates: Values, pair: list[int], prob: float
    ) -> Float[np.ndarray, "points 2"] | None:
        if not set(pair) <= set(self.columns):
            return None
        return self.forms.outline(estimates, [self.columns.index(column) for column in pair], prob)

    def quantiles(self, sites: Values, place: int, scores: np.ndarray) -> Float[np.ndarray, "draws scores"]:
        return self.forms.quantiles(sites, place, scores)

    def marginal(self, sites: Values, columns: list[int]) -> None:
        return None


@jax.tree_util.register_dataclass
class Product(Factors):
    proposal = part(ProductProposal)
    sites = part(ProductSites)

    @part
    def updates(self) -> list[Update]:
        def lifted(index: int, step: Any, rng: RandomNumbers, state: Allocated, family: Product) -> Any:
            return family.on_factor(index, step, rng, state)

        return [
            Update(partial(lifted, index, step), field)
            for index, factor in enumerate(self.factors)
            for step, field in factor.updates
        ]

    @part
    def allocator(self) -> Allocator | None:
        own = [factor.allocator for factor in self.factors]
        predictives = [each.predictive for each in own if each and each.predictive]
        if len(predictives) < len(own):
            return None
        return Allocator(
            lambda: Predictives(tuple(predictive() for predictive in predictives), self.groups),
            is_close=all(each and each.is_close for each in own),
        )

    @part
    def flow(self) -> Flows | None:
        flows = [factor.flow for factor in self.factors]
        return Flows(self, flows) if all(flows) else None

    @part
    def censoring(self) -> ProductCensoring | None:
        return ProductCensoring(self) if any(factor.censoring for factor in self.factors) else None

    @part
    def closed_forms(self) -> MeasuredForms | None:
        forms = self.factors[0].closed_forms
        return MeasuredForms(forms, self.groups[0]) if forms else None
