"""A user's ``Family`` as the sampler takes it."""

from typing import Self

import jax

from ...tables.columns import Columns
from ..components import part
from ..options import Options
from ..parts import Allocator
from .density import CustomDensity, Family
from .inspection import Inspection
from .sites import CustomSites


@jax.tree_util.register_dataclass
class CustomFamily(CustomDensity):
    sites = part(CustomSites)
    user_code = part(Inspection)

    @classmethod
    def complete(cls, options: Options) -> Options:
        if not isinstance(options.family, Family):
            raise TypeError(f"family must be 'student_t', 'skewed' or a sip.Family, got {options.family!r}.")
        standardize = options.standardize is None or bool(options.standardize)
        options = options._replace(standardize=standardize, cov_factor=options.cov_factor or None)
        built_in = [name for name in Options._fields if name not in ("family", "missing", "standardize")]
        if used := [
            name for name in built_in if str(getattr(options, name)) != str(getattr(Options(), name))
        ]:
            raise ValueError(
                f"{', '.join(used)} apply to Gaussian components and the other built-in ones. Leave out with "
                "a sip.Family."
            )
        return options

    @classmethod
    def build(cls, options: Options, columns: Columns, num_covariates: int = 0) -> Self:
        code = options.family if isinstance(options.family, Family) else None
        return cls(code, columns.width, num_covariates, options.missing == "impute")

    @part
    def allocator(self) -> Allocator | None:
        """Only if a single row can say where its location is."""
        is_informative = not (self.num_covariates or self.has_missing) and self.location_size <= self.width
        return super().allocator if is_informative and self.user_code.has_continuous_cells else None
