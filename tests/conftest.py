import pytest
from hypothesis import settings
from places import PUBLIC_DATA

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public files with known answers."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip(f"no public test data at {PUBLIC_DATA}; set ROEMER_TEST_DATA")
    return PUBLIC_DATA
