import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of public data sets; see docs/validation.md."""
    folder = os.environ.get("BAYESPEN_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("BAYESPEN_REFERENCE_DATA does not name the folder of public data sets")
    return Path(folder)
