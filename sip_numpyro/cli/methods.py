"""The paragraph of methods in a report."""

import platform
from importlib import metadata
from typing import Any

import numpy as np

from .. import __version__
from ..model.mixture import SIPMixture
from ..model.settings import describe
from ..posterior.analysis import Analysis
from ..posterior.record import Record

CITATION = (
    'Mozdzen, Wertz, De Iorio, Cremaschi, Kastner and Eriksson, "Repulsive mixtures via the '
    'sparsity-inducing partition prior"'
)
SHAPES = {
    None: "Gaussian",
    "student_t": "Student-t",
    "skewed": "skewed (sinh-arcsinh margins on a normal copula)",
}
COVARIANCES = {"full": "full", "diagonal": "diagonal", "tied": "equal", "spherical": "spherical"}
LOSSES = {
    "vi": "the posterior expected variation of information",
    "binder": "the posterior expected Binder loss",
}


def _columns(model: SIPMixture, record: Record) -> list[str]:
    def names(*kinds: str) -> str:
        return ", ".join(record.y.columns[column] for column in record.columns.where(*kinds))

    each = list(
        zip(
            record.y.columns,
            record.columns.transforms,
            record.columns.steps,
            record.columns.kinds,
            strict=True,
        )
    )
    transformed = ", ".join(f"{name} ({transform})" for name, transform, _, _ in each if transform)
    widths = ", ".join(f"{name} ({step:g})" for name, _, step, kind in each if step != (kind == "rounded"))
    sentences = {
        f"Within a component, {names('continuous', 'rounded')} were {SHAPES[model.family]}, with "
        f"{COVARIANCES[model.covariance]} covariances.": names("continuous", "rounded"),
        f"Of these, {names('rounded')} were treated as rounded, and open at both ends of the scale.": names(
            "rounded"
        ),
        f"These columns were transformed: {transformed}.": transformed,
        f"Cells stood for intervals of these widths: {widths}.": widths,
        f"These values were treated as censored: {_limits(record)}.": _limits(record),
        f"The counts {names('count')} were independent and negative binomial.": names("count"),
        f"The categorical {names('categorical')} were independent given the component.": names("categorical"),
        "Missing cells were imputed within the sampler, as missing at random.": "imputed" in record.sites,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _limits(record: Record) -> str:
    """Of the continuous columns. Those of a rounded column are the ends of its scale."""
    found = []
    for column in record.columns.where("continuous"):
        ends = {"below": record.columns.floors[column], "above": record.columns.ceilings[column]}
        if sides := " and ".join(f"at or {side} {end:g}" for side, end in ends.items() if np.isfinite(end)):
            found.append(f"{record.y.columns[column]} {sides}")
    return "; ".join(found)


def _checks(analysis: Analysis) -> list[str]:
    diagnosis, figures = analysis.diagnosis, []
    if np.isfinite(diagnosis.worst_r_hat) and diagnosis.r_hats:
        figures.append(f"the largest R-hat was {diagnosis.worst_r_hat:.2f}")
    if np.isfinite(diagnosis.least_ess):
        figures.append(f"the smallest effective sample size was {diagnosis.least_ess:,.0f}")
    detail = f" ({', and '.join(figures)})" * bool(figures)
    sentences = {
        f"The run passed its checks of convergence{detail}.": not analysis.doubts,
        f"The run did not converge{detail}, so its results are unreliable.": analysis.doubts,
        "Checks suggest that some clusters reflect the assumed shape or the prior.": analysis.misfits,
        "A time limit ended the run early.": analysis.record.stopped_in,
        "The number of components reached its upper limit.": analysis.record.presses_on_capacity,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _partition(analysis: Analysis, loss: str | None) -> str:
    if loss is not None:
        return f"The reported partition is the best that a search found for {LOSSES[loss]}."
    found, likeliest = analysis.partition(None).max() + 1, analysis.likeliest_count
    rest = f" Only {found} of them were the most probable cluster of any row." * bool(found < likeliest)
    return (
        f"The most probable number of clusters was {likeliest}, and each row was assigned to its most "
        f"probable cluster.{rest}"
    )


def paragraph(
    model: SIPMixture,
    analysis: Analysis,
    run: dict[str, Any],
    loss: str | None,
    merge: int | None,
    has_outcomes: bool,
) -> str:
    record = analysis.record
    chains, draws, _ = record.sites["weights"].shape
    draws = draws if record.stopped_in and not record.is_merged else run["num_samples"]
    versions = ", ".join(f"{name} {metadata.version(name.lower())}" for name in ("NumPyro", "JAX"))
    locations = " and a Gaussian ensemble prior on the locations" if record.location_names else ""
    size = (
        f"The number of components had the prior {describe(model.num_components)}, up to "
        f"{model.max_components}."
        if "num_components" in record.sites
        else f"The number of components was fixed at {model.num_components}."
    )
    effort = ", ".join(
        f"{name} = {run[name]}" for name in ("num_warmup", "sweeps_per_draw") if run[name] is not None
    )
    sentences = [
        f"We clustered {record.num_rows:,} rows with a Bayesian repulsive mixture model ({CITATION}), which "
        f"has a Selberg Dirichlet prior on the weights{locations}.",
        *_columns(model, record),
        size,
        f"We kept {draws:,} draws from each of {chains} Markov chain(s) with the seed {run['seed']}, "
        + (
            f"with {effort}."
            if effort
            else "raising the sweeps between draws until the chains agreed or a limit was met."
        ),
        *[
            f"In {record.num_draws:,} evenly spaced draws, components were merged by the overlap of their "
            "membership "
            + (
                f"probabilities until {merge} cluster(s) were left."
                if merge
                else "probabilities where they made one shape."
            )
        ]
        * record.is_merged,
        *_checks(analysis),
        _partition(analysis, loss),
        *["Outcomes were corrected for misclassification (Bolck, Croon and Hagenaars 2004; Vermunt 2010)."]
        * has_outcomes,
        f"The software was sip_numpyro {__version__}, with {versions} and Python "
        f"{platform.python_version()}.",
    ]
    return " ".join(sentences)
