"""``SIPClustering`` among scikit-learn's own tools."""

import pickle
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import sip_numpyro as sip
from sip_numpyro.sklearn import SIPClustering

Y = sip.data.penguins()[0]


def test_it_is_the_default_fit_and_clones_and_pickles(posterior):
    estimator = clone(SIPClustering(sip.SIPMixture()))
    with pytest.raises(NotFittedError):
        estimator.predict(Y)
    np.testing.assert_array_equal(estimator.fit_predict(Y), posterior.partition())
    copy = pickle.loads(pickle.dumps(estimator))
    assert copy.n_clusters_ == 3 and list(copy.feature_names_in_) == list(Y)
    np.testing.assert_array_equal(copy.predict_proba(pl.from_pandas(Y[:5])), posterior.predict_proba(Y[:5]))
    np.testing.assert_array_equal(copy.score_samples(Y[:5]), posterior.log_density(Y[:5]))


def test_a_pipeline_sets_the_model_and_keeps_the_index():
    y = Y.rename(index="penguin {}".format)
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), SIPClustering())
    pipeline.set_params(sipclustering__num_components=3).fit(y)
    rows = pipeline[-1].posterior_.to_frame()
    assert rows.index.equals(y.index) and pipeline[-1].posterior_.model.num_components == 3
    assert (pipeline.predict(y[:5]) == rows.cluster[:5]).all()


def test_scikit_learn_is_optional():
    program = (
        "import sys; sys.modules['sklearn'] = None; import sip_numpyro; print('fine'); sip_numpyro.sklearn"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout == "fine\n" and '".[sklearn]"' in run.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' tiny tables are short runs on ties
def test_the_estimator_checks():
    check_estimator(
        SIPClustering(num_chains=1, num_warmup=100, num_samples=50, sweeps_per_draw=1), on_skip=None
    )
