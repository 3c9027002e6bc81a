"""Where things are in the fixtures of conftest.py, and a run that is cut short."""

import dask
import numpy as np
import pytest
import xarray as xr
from affine import Affine

import localcov
from localcov.io.store import stored

SHAPE = 1100, 1400
TRANSFORM = Affine(10, 0, 500_000, 0, -10, 5_000_000)
GAP = np.s_[300:330, 400:412]
MONTHS = np.arange("1999-01", "2000-01", dtype="M8[M]").astype("M8[ns]")


def place(row, column):
    """The x and y of a pixel's centre."""
    return 500_005 + 10 * column, 4_999_995 - 10 * row


def interrupt(result, out, **options):
    """Leave an unfinished store."""

    def stop(progress):
        if progress.done:
            raise InterruptedError

    with pytest.raises(InterruptedError), dask.config.set(num_workers=1):
        localcov.write(result, out, progress=stop, **options)
    assert not stored.status(f"{out}.partial" if options else out).complete


def write_months(path, seed=0):
    """Twelve layers, each around 100 times its month's number, and as rough as that number."""
    field = localcov.simulate.power_law((48, 64), alpha=1, seed=seed).values
    values = np.arange(1, 13)[:, None, None] * (100 + (field - field.mean()) / field.std() / 4)
    coords = {"time": MONTHS, "y": 10.0 * np.arange(48), "x": 10.0 * np.arange(64)}
    xr.DataArray(values, coords, name="heat", attrs={"units": "K"}).to_netcdf(path)
