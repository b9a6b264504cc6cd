import os

# The tests run in several processes, whose BLAS threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import HealthCheck, settings

import balancing as bl
from tests.helpers import METHODS, cohort, toy

pytest.register_assert_rewrite("tests.partitions.comparing")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def lalonde():
    return bl.datasets.lalonde()


@pytest.fixture(scope="session")
def nsw():
    return bl.datasets.nsw()


@pytest.fixture(scope="session")
def nhefs():
    return bl.datasets.nhefs()


@pytest.fixture
def data():
    return toy()


@pytest.fixture
def people():
    return cohort()


@pytest.fixture(params=list(METHODS))
def name(request):
    """Each method's name in turn."""
    return request.param


@pytest.fixture
def method(name):
    return METHODS[name]
