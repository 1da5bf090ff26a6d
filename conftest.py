import os

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import sip_numpyro as sip

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def docstring_names(doctest_namespace):
    doctest_namespace.update(sip=sip, jax=jax, np=np, numpyro=numpyro, dist=dist)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
