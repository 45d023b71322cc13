import warnings

import numpy as np
import pytest

from pnp.errors import InputWarning


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    """An ordinary file is read in silence."""
    with warnings.catch_warnings(action="error", category=InputWarning):
        yield
