import os

import pytest
from hypothesis import settings
from places import PUBLIC_DATA

# As in a job, and before NumPy loads. On busy cores BLAS's threads spin, and multiply CPU times.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public files with known answers."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip(f"no public test data at {PUBLIC_DATA}; set ROEMER_TEST_DATA")
    return PUBLIC_DATA


@pytest.fixture
def blank_plots(monkeypatch):
    """For a test that looks at no plot. Rendering them is half of a small beam's time."""
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: path.write_bytes(b"a plot")
    )


@pytest.fixture
def no_forecast(monkeypatch):
    """For a test of what `plan` costs, and not of what it expects to find."""
    monkeypatch.setattr("roemer.cost.found.Forecast.summary", lambda _: {})


# The reference survey compiles most kernels, once, while the other processes run tests that need
# few. The cluster's tests mostly wait, so they must not come last.
FIRST = ("reference", "cluster", "bank", "simulate", "orbit", "formats", "report", "survey")


def pytest_collection_modifyitems(items):
    places = {folder: place for place, folder in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path.parent.name, len(FIRST)))
