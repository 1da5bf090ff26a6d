"""From the user's settings and the types of the columns to a family."""

from pkgutil import resolve_name
from typing import Any

from ..tables.columns import MEASURED, Columns
from .custom.density import Family
from .custom.family import CustomFamily
from .gaussian.covariance import STRUCTURES
from .gaussian.normal import Normal
from .options import COLUMN_TYPES, SHAPES, Options, check_options, is_users_own
from .product.family import Product
from .protocol import ComponentFamily

__all__ = ["Family", "build_family", "complete", "update_fields"]
# A kernel must name its fields before it knows the types of the columns, so a product always has these.
USUAL_FIELDS = ("accept_means", "failed_covariances", "accept_cov_scale")


def _named(entry: str) -> Any:
    return resolve_name(f"{__package__}.{entry}")


def complete(options: Options) -> Options:
    """The options with their defaults filled in. Refuses those that the family cannot honour."""
    check_options(options)
    if is_users_own(options.family):
        return CustomFamily.complete(options)
    return STRUCTURES[options.covariance].complete(options)


def _of_measurements(options: Options, columns: Columns) -> ComponentFamily:
    shape = Normal if options.family is None else _named(SHAPES[options.family])
    return shape.build(options, columns)


def build_family(options: Options, columns: Columns, num_covariates: int) -> ComponentFamily:
    """The family for these columns in the data's units, from completed options."""
    if is_users_own(options.family):
        return CustomFamily.build(options, columns, num_covariates)
    if num_covariates:
        raise ValueError(
            "Gaussian components ignore covariates, and so do the other built-in families. Write a "
            "sip.Family that uses them."
        )
    if columns.is_plain and options.family is None:
        return _of_measurements(options, columns)
    factors = {}
    if measured := columns.where(*MEASURED):
        factors[measured] = _of_measurements(options, columns.select(measured))
    for kind, entry in COLUMN_TYPES.items():
        if chosen := columns.where(kind):
            factors[chosen] = _named(entry).build(options, columns.select(chosen))
    return Product(tuple(factors.values()), tuple(factors))


def update_fields(family: ComponentFamily) -> list[str]:
    """The extra fields that its updates report."""
    own = [update.field for update in family.updates if update.field]
    return [*USUAL_FIELDS, *own] if isinstance(family, Product) else own
