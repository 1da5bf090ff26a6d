"""The paragraph of methods in a report."""

import platform
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np
from numpyro import distributions as dist

from ...distributions import ShiftedGeometric, ShiftedPoisson, SparsePoisson
from ...families.options import CORRELATED, degrees_of_freedom
from ...model.binding import cov_scale_of
from ...model.labelling import LABEL_SHARES
from ...model.mixture import SIPMixture
from ...model.settings import describe
from ...posterior.analysis import Analysis
from ...posterior.posterior import analysis_of
from ...posterior.record import Record
from ...system.version import __version__
from ...tables.columns import MEASURED
from .presentation import Study

CITATION = (
    'Mozdzen, Wertz, De Iorio, Cremaschi, Kastner and Eriksson, "Repulsive mixtures via the '
    'sparsity-inducing partition prior", 2025'
)
SHAPES = {
    None: "Gaussian",
    "student_t": "Student-t",
    "skewed": "skewed (sinh-arcsinh margins on a normal copula)",
}
COVARIANCES = {"full": "full", "diagonal": "diagonal", "tied": "equal", "spherical": "spherical"}
SIZE_PRIORS = {
    SparsePoisson: "the paper's sparsity-inducing Poisson prior with the rate {:g}",
    ShiftedPoisson: "a prior of one plus a Poisson count with the mean {:g}",
    ShiftedGeometric: "a prior of one plus a geometric count with the mean {:g}",
}
FIXED_PRIORS = {
    "tail_df": "The tails' degrees of freedom had a gamma prior with the shape 2 and the rate 0.1.",
    "skews": "Skews had standard normal priors, and their powers uniform ones from 0.02 to 0.5.",
    "dispersions": "The counts' log dispersions had a normal prior with the mean -3 and the scale 2.5.",
    "probabilities": "The probabilities of levels had uniform Dirichlet priors.",
}
LOSSES = {
    "vi": "the posterior expected variation of information",
    "binder": "the posterior expected Binder loss",
}


def _columns(model: SIPMixture, record: Record) -> Iterator[str]:
    def names(*kinds: str) -> str:
        return ", ".join(record.y.columns[column] for column in record.columns.where(*kinds))

    columns = record.columns
    if measured := names(*MEASURED):
        yield (
            f"Within a component, {measured} were {SHAPES[model.family]}, with "
            f"{COVARIANCES[model.covariance]} covariances."
        )
    if rounded := names("rounded"):
        yield f"Of these, {rounded} were treated as rounded, and open at both ends of the scale."
    transforms = zip(record.y.columns, columns.transforms, strict=True)
    if transformed := ", ".join(f"{name} ({transform})" for name, transform in transforms if transform):
        yield f"These columns were transformed: {transformed}."
    steps = zip(record.y.columns, columns.steps, columns.kinds, strict=True)
    if widths := ", ".join(f"{name} ({step:g})" for name, step, kind in steps if step != (kind == "rounded")):
        yield f"Cells stood for intervals of these widths: {widths}."
    if limits := _limits(record):
        yield f"These values were treated as censored: {limits}."
    if counts := names("count"):
        yield f"The counts {counts} were independent and negative binomial."
    if categorical := names("categorical"):
        yield f"The categorical {categorical} were independent given the component."
    if "imputed" in record.sites:
        yield "Missing cells were imputed within the sampler, as missing at random."


def _limits(record: Record) -> str:
    """Of the continuous columns. Those of a rounded column are the ends of its scale."""
    found = []
    for column in record.columns.where("continuous"):
        ends = {"below": record.columns.floors[column], "above": record.columns.ceilings[column]}
        if sides := " and ".join(f"at or {side} {end:g}" for side, end in ends.items() if np.isfinite(end)):
            found.append(f"{record.y.columns[column]} {sides}")
    return "; ".join(found)


def _checks(analysis: Analysis) -> Iterator[str]:
    diagnosis, figures = analysis.diagnosis, []
    if np.isfinite(diagnosis.worst_r_hat) and diagnosis.r_hats:
        figures.append(f"the largest R-hat was {diagnosis.worst_r_hat:.2f}")
    if np.isfinite(diagnosis.least_ess):
        figures.append(f"the smallest effective sample size was {diagnosis.least_ess:,.0f}")
    detail = f" ({', and '.join(figures)})" if figures else ""
    if analysis.convergence_warnings:
        yield f"The run did not converge{detail}, so its results are unreliable."
    else:
        yield f"The run passed its checks of convergence{detail}."
    if analysis.misfits:
        yield "Checks suggest that some clusters reflect the assumed shape or the prior."
    if analysis.record.stopped_in:
        yield "A time limit ended the run early."
    if analysis.record.capacity_warnings:
        yield "The number of components reached its upper limit."


def _labels_and_merging(analysis: Analysis) -> Iterator[str]:
    record, notes = analysis.record, analysis.annotations
    if notes.patterns:
        yield "Each row of the file counted as many times as its frequency."
    if notes.known:
        yield "Rows with the same known label were held in one cluster, and apart from other labels."
    if LABEL_SHARES in record.sites:
        yield "Each known label had its own rate of labelling."
    if record.is_merged:
        end = (
            f"until {record.merged_to} cluster(s) were left"
            if record.merged_to
            else "where they made one shape"
        )
        yield (
            f"In {record.num_draws:,} evenly spaced draws, components were merged by the overlap of their "
            f"membership probabilities {end}."
        )


def _outside_variables(study: Study) -> Iterator[str]:
    if study.outcomes is not None:
        yield "Outcomes were corrected for misclassification (Bolck, Croon and Hagenaars 2004; Vermunt 2010)."
    if study.predictors is not None:
        yield (
            "Odds ratios of membership come from a multinomial logistic regression, corrected for "
            "misclassification by the three-step maximum likelihood method (Vermunt 2010)."
        )
    if analysis_of(study.posterior).annotations.weights is not None:
        yield (
            "The clusters were found without survey weights. All estimates for the population use them, with "
            "intervals that allow for the weights but not for strata or sampling units."
        )


def _partition(analysis: Analysis, loss: str | None) -> str:
    if loss is not None:
        return f"The reported partition is the best that a search found for {LOSSES[loss]}."
    if analysis.record.fixed_size:
        return "Each row was assigned to its most probable cluster."
    found, likeliest = analysis.partition(None).max() + 1, analysis.likeliest_count
    rest = f" Only {found} of them were the most probable cluster of any row." if found < likeliest else ""
    return (
        f"The most probable number of clusters was {likeliest}, and each row was assigned to its most "
        f"probable cluster.{rest}"
    )


def _size(model: SIPMixture, study: Study) -> str:
    prior, table = model.num_components, study.sizes
    if table is not None:
        return (
            f"We compared {table.index.min()} to {table.index.max()} components by Pareto-smoothed "
            "leave-one-out cross-validation (Vehtari, Gelman and Gabry 2017) and the BIC, and report "
            f"{prior}."
        )
    if isinstance(prior, int):
        return f"The number of components was fixed at {prior}."
    words = (
        SIZE_PRIORS[type(prior)].format(float(prior.rate))
        if type(prior) in SIZE_PRIORS
        else f"the prior {describe(prior)}"
    )
    return f"The number of components was learned, under {words}, up to {model.max_components}."


def _setting(value: Any) -> str:
    """What follows a setting's name in a sentence."""
    if isinstance(value, dist.Gamma):
        shape, rate = describe(value.concentration), describe(value.rate)
        return f"had a gamma prior with the shape {shape} and the rate {rate}"
    if isinstance(value, dist.LogUniform):
        lows = [f"{low:.3g}" for low in np.ravel(value.low)]
        start = lows[0] if len(set(lows)) == 1 else f"{', '.join(lows)} for the columns in turn"
        return f"had a log-uniform prior from {start} to {np.max(value.high):g}"
    return (
        f"had the prior {describe(value)}"
        if isinstance(value, dist.Distribution)
        else f"was {describe(value)}"
    )


def _priors(model: SIPMixture, record: Record) -> list[str]:
    """With the other sentences, all that a reader needs to repeat the fit."""
    repelling = "All weights" if model.symmetric else "All weights but the last"
    found = [
        f"{repelling} repelled each other. Their concentration α was {describe(model.alpha)}, and their "
        f"repulsion γ {_setting(model.gamma)}."
    ]
    if record.location_names:
        zeta = _setting(model.zeta) if model.rho is None else f"was {describe(model.rho)} times γ"
        found.append(f"The locations' repulsion ζ {zeta}.")
    if measured := record.columns.where(*MEASURED):
        is_correlated = model.covariance in CORRELATED
        df = degrees_of_freedom(model.cov_df, len(measured) if is_correlated else 1)
        units = record.family.sites.choose_units(record.columns.transformed(record.matrix))
        scale = cov_scale_of(model, record.columns, units)
        found += [
            f"The priors applied to the {'standardised' if model.standardize else 'raw'} columns.",
            f"Each {'covariance matrix' if is_correlated else 'variance'} had an inverse-Wishart prior with "
            f"{describe(df)} degrees of freedom, whose scale {_setting(scale)}.",
        ]
        if model.cov_factor:
            found.append("That scale also had a learned common factor.")
    return found + [sentence for site, sentence in FIXED_PRIORS.items() if site in record.sites]


def _run(record: Record, run: dict) -> str:
    chains, draws, _ = record.sites["weights"].shape
    draws = run["num_samples"] if run and record.is_merged else draws
    kept = f"We kept {draws:,} draws from each of {chains} Markov chain(s)"
    if not run:
        return f"{kept}."
    efforts = {"num_warmup": "{:,} draws of warm-up", "sweeps_per_draw": "{:,} sweep(s) for each draw"}
    effort = " and ".join(words.format(run[name]) for name, words in efforts.items() if run[name] is not None)
    automatic = "raising the sweeps between draws until the chains agreed or a limit was met"
    return f"{kept} with the seed {run['seed']}, {f'with {effort}' if effort else automatic}."


def paragraph(study: Study) -> str:
    analysis, model = analysis_of(study.posterior), study.posterior.model
    record = analysis.record
    versions = ", ".join(f"{name} {metadata.version(name.lower())}" for name in ("NumPyro", "JAX"))
    locations = " and a Gaussian ensemble prior on the locations" if record.location_names else ""
    sentences = [
        f"We clustered {record.num_rows:,} rows with a Bayesian repulsive mixture model ({CITATION}), which "
        f"has a Selberg Dirichlet prior on the weights{locations}.",
        *_columns(model, record),
        _size(model, study),
        *_priors(model, record),
        _run(record, study.origin.run),
        *_labels_and_merging(analysis),
        *_checks(analysis),
        _partition(analysis, study.origin.flags.get("loss")),
        *_outside_variables(study),
        f"The software was sip_numpyro {__version__}, with {versions} and Python "
        f"{platform.python_version()}.",
    ]
    return " ".join(sentences)
