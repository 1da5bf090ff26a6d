import pytest

import sip_numpyro as sip


@pytest.fixture(scope="session")
def posterior():
    """The default fit of the penguins, which must not warn."""
    return sip.fit(sip.data.penguins()[0], progress_bar=False)
