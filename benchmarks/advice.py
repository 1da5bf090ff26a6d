"""``fit(y, suggest_model(y))`` on awkward public tables, on the labelled ones, and on rounded shapes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import sip_numpyro as sip
from sip_numpyro.model.settings import typed_settings
from sip_numpyro.posterior.diagnostics.misfit import tied_values
from sip_numpyro.posterior.posterior import analysis_of

from . import awkward_sets, data_sets, peers, shapes_data
from .accuracy import has_data, index_of, table_of
from .common import compile_time, quiet_fit, timed
from .data_sets import DataSet

# In seconds. A fit that is cut short shows as such, and its time is then a lower bound.
TIME_LIMIT, PLAIN_TIME_LIMIT = 120, 40


def _fitted(y: Any, model: sip.SIPMixture, limit: float) -> tuple[dict[str, Any], sip.Posterior]:
    compile_time(y, model)
    seconds, posterior = timed(lambda: quiet_fit(y, model, num_chains=4, time_limit=limit))
    analysis, counts = analysis_of(posterior), posterior.num_clusters()
    return {
        "most probable": f"P({counts.idxmax()}) = {counts.max():.2f}",
        "warns": bool(analysis.convergence_warnings),
        "R-hat": analysis.diagnosis.worst_r_hat,
        "seconds": seconds,
        "cut short": bool(analysis.record.stopped_in),
    }, posterior


def _on_a_tie(posterior: sip.Posterior) -> list[str]:
    """The continuous columns in which a cluster sits on one value that is no limit."""
    record, labels = analysis_of(posterior).record, posterior.partition()
    cells, inside = record.y.values.T, record.columns.within_limits(record.y.values).T
    return [
        record.y.columns[column]
        for column in record.columns.where("continuous")
        if tied_values(cells[column, inside[column]], labels[inside[column]])
    ]


def _suggested(data: DataSet) -> tuple[dict[str, Any], sip.Posterior]:
    choosing, model = timed(lambda: sip.suggest_model(data.y, quiet=True))
    print(f"{data.name}: {typed_settings(model)}")
    found, posterior = _fitted(data.y, model, TIME_LIMIT)
    return {"choosing": choosing, **found, "on a tie": _on_a_tie(posterior)}, posterior


def _beside_gaussian(data: DataSet) -> dict[str, Any]:
    """The Gaussian fit takes levels as numbers, and mclust only the complete rows."""
    numbers = data.y.apply(lambda x: x if x.dtype.kind in "iuf" else pd.factorize(x)[0])
    found, plain = (
        _suggested(data)[0],
        _fitted(numbers, sip.SIPMixture(missing="impute"), PLAIN_TIME_LIMIT)[0],
    )
    theirs = {f"Gaussian {name}": plain[name] for name in ("seconds", "cut short", "warns")}
    mclust = peers.mclust(numbers.dropna().to_numpy(float))[0]
    return {**found, **theirs, "ratio": found["seconds"] / plain["seconds"], "mclust seconds": mclust}


def _with_index(data: DataSet) -> dict[str, Any]:
    found, posterior = _suggested(data)
    return {**found, "index": index_of(data, posterior.partition())}


def awkward() -> None:
    if has_data():
        with warnings.catch_warnings(action="ignore"):
            table = table_of(awkward_sets.public(), _beside_gaussian)
        print(f"{(~table.warns).sum()} of {len(table)} converge; median ratio {table.ratio.median():.2f}")


def labelled() -> None:
    """Where the suggestion is the plain default, the part ``accuracy`` has the figures."""
    if has_data():
        sets = data_sets.labelled()
        table_of(
            (data for data in sets if typed_settings(sip.suggest_model(data.y, quiet=True))), _with_index
        )


def in_steps() -> None:
    table_of(
        (DataSet(case.name, np.asarray(case.y), case.classes) for case in shapes_data.in_steps()), _with_index
    )
