"""The batch runner, on threads and on clusters of threads and of processes."""

from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

from localcov.points.batches import WATCHER, computed, current_client, map_shared, run_batches


@pytest.fixture(scope="module", params=["threads", "cluster", "processes"])
def client(request):
    options = {"processes": request.param == "processes", "n_workers": 1, "dashboard_address": None}
    options |= {"protocol": "tcp", "host": "127.0.0.1"}
    with nullcontext() if request.param == "threads" else Client(**options) as found:
        yield found


@pytest.fixture
def counts():
    told = []
    token = WATCHER.set(lambda: nullcontext(lambda *count: told.append(count)))
    yield told
    WATCHER.reset(token)


def test_the_client_is_the_one_that_dask_would_use(client):
    assert current_client() is client
    with dask.config.set(scheduler="synchronous"):
        assert current_client() is None


def test_batches_are_made_one_at_a_time_and_every_task_is_counted(client):
    made, told = [], []

    def batches():
        for first in 0, 3:
            made.append(first)
            yield [dask.delayed(pow)(n, 2) for n in range(first, first + 3)]

    found = [(square, len(made)) for square in run_batches(batches(), 6, lambda *c: told.append(c))]
    assert found == [(0, 1), (1, 1), (4, 1), (9, 2), (16, 2), (25, 2)]
    assert told == [(done, 6) for done in range(1, 7)]


def test_the_watcher_is_told_of_tasks_and_of_chunks(client, counts):
    assert map_shared(pow, [1, 2, 3], 3) == (1, 8, 27)
    assert counts == [(1, 3), (2, 3), (3, 3)]
    (found,) = computed(xr.Dataset({"twice": ("x", 2 * da.arange(8, chunks=2))}))
    np.testing.assert_array_equal(found["twice"], range(0, 16, 2))
    assert counts[3:] == [(done, 4) for done in range(1, 5)]


def test_the_error_of_a_task_is_raised(client, counts):
    with pytest.raises(ZeroDivisionError):
        map_shared(divmod, [1, 2], 0)
    assert not counts
