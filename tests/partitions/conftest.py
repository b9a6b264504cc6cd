import dask
import pytest


@pytest.fixture(autouse=True)
def one_thread(request):
    """Most tests need no cluster, and run Dask's tasks in turn."""
    with dask.config.set({} if "client" in request.fixturenames else {"scheduler": "synchronous"}):
        yield
