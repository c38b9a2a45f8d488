import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public files with known answers."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ROEMER_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no public test data at {folder}; set ROEMER_TEST_DATA")
    return folder
