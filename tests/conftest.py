import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference():
    """The folder of public reference data, which is not part of the project."""
    folder = os.environ.get("PNP_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the reference data: set PNP_REFERENCE_DATA to its folder")
    return Path(folder)
