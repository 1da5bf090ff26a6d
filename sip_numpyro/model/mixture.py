"""``SIPMixture``: the model as users meet it."""

from typing import Any

from jaxtyping import Array, Float

from ..families.options import Options
from . import program
from .binding import prior_of
from .prior import Prior
from .settings import Settings, describe


class SIPMixture(Settings):
    """A mixture with repelling weights and repelling locations. An instance is a NumPyro model.

    :param alpha: concentration of the weights.
    :param gamma: repulsion of the weights: a number, or a distribution to learn it. Default Gamma(2, 8).
    :param zeta: repulsion of the locations: a number or a distribution. Default 0.1.
    :param rho: in place of ``zeta``, ties it to ``rho * gamma``.
    :param num_components: an integer fixes M; a distribution on 1, 2, ... makes it random. Default
        ``SparsePoisson(3)``, under which a larger ``gamma`` gives fewer clusters.
    :param max_components: the padded capacity K, where the prior on M is truncated. Default 20, which
        ``fit`` raises to 60 and then 120 if the chains fill it. With fixed M there is no padding.
    :param symmetric: all M weights repel. ``False`` is the paper's definition, where the last does not, and
        the default of ``SelbergDirichlet``.
    :param cov_scale: the inverse-Wishart's V0: a number times the identity, a matrix, or a distribution
        to learn one diagonal entry for each column. By default log-uniform from 0.05 to 100, with a lower
        bound below 0.05 for each standardised column whose resolution is finer.
    :param cov_df: its degrees of freedom. Default 3 D - 3 for D columns, and at least 3.
    :param cov_factor: V0 also has a learned common factor, for columns that are correlated within the
        clusters. Default ``True`` for full and tied covariances, unless ``cov_scale`` is given.
    :param covariance: ``"full"``; ``"diagonal"`` for many columns; ``"tied"``, one covariance for all
        clusters; or ``"spherical"``, one variance for each cluster.
    :param standardize: the prior applies to centred, scaled columns; draws stay in the data's units.
        Default ``True``. The locations of a ``Family`` of your own are centred and scaled by the fit of one
        component to all rows; by default not if the rows are latent or other sites come before the mixture.
    :param missing: ``"impute"`` samples NaN cells; ``"error"`` refuses them.
    :param family: in place of Gaussian components, ``"student_t"`` for heavy tails, ``"skewed"``, or a
        ``Family`` of your own.
    :param column_types: ``"rounded"``, ``"count"`` or ``"categorical"``: one word for all columns, or a dict
        by name or position. The others are ``"continuous"``, unless their pandas dtype is categorical.
    :param limits: ``(floor, ceiling)`` by name or position, with ``None`` for no limit. A cell at or past
        one is censored there. For a rounded column they are the ends of its scale.
    :param resolution: the step in which values were recorded: one number for all measured columns, or a
        dict by name or position. A cell then stands for an interval of that width; 0 says that it is exact.
        Under ``family="skewed"``, it is taken from the columns' ties unless it is given.
    :param transforms: ``"log"``, ``"log1p"``, ``"sqrt"`` or ``"logit"``: one word for all measured columns,
        or a dict. The components, and so ``means`` and ``covariances``, are on that scale. Limits,
        resolutions, profiles, predictions and densities stay in the data's units.

    >>> model = sip.SIPMixture(gamma=1.0, num_components=sip.ShiftedPoisson(3.0), max_components=8)
    >>> simulate = numpyro.infer.Predictive(model, num_samples=4)
    >>> simulate(jax.random.key(0), num_rows=50, num_columns=2)["y"].shape
    (4, 50, 2)
    """

    def replace(self, **changes: Any) -> "SIPMixture":
        """A copy with some settings changed. A new ``zeta`` drops ``rho``, and the reverse.

        >>> sip.SIPMixture(rho=2.0).replace(gamma=1.0, zeta=0.5).rho is None
        True
        """
        dropped = {"zeta": None, "rho": None} if changes.keys() & {"zeta", "rho"} else {}
        return SIPMixture(**{**self._given, **dropped, **changes})

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that build this model, with the defaults filled in."""
        return {name: getattr(self, name) for name in self._given}

    def __repr__(self) -> str:
        shown = (f"{name}={describe(value)}" for name, value in self.settings.items() if value is not None)
        return f"SIPMixture({', '.join(shown)})"

    def __call__(
        self,
        y: Any = None,
        covariates: Any = None,
        *,
        num_rows: int | None = None,
        num_columns: int | None = None,
        known_labels: Any = None,
        name: str = "y",
    ) -> Float[Array, "rows columns"]:
        """Run as a NumPyro model, and return the rows: observed ``y``, or latent ones of the given size.

        ``known_labels`` has a name for some rows and None for the others, as in ``fit``. ``name`` is that
        of the rows' site.
        """
        return program.run(self, y, covariates, num_rows, num_columns, known_labels, name)


def as_mixture(model: Any) -> SIPMixture:
    if model is not None and not isinstance(model, SIPMixture):
        raise TypeError(f"model must be a SIPMixture, got {model!r}. For a larger model use numpyro's MCMC.")
    return SIPMixture() if model is None else model


def prior_without_data(model: SIPMixture) -> Prior:
    """That of M, the weights and the repulsions. One Gaussian column stands in for the family."""
    return prior_of(model.replace(**Options(cov_scale=1.0)._asdict()), 1)
