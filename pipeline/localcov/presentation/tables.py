"""Results from the tables that they were written to, which record no attributes."""

import pandas as pd
import xarray as xr

from localcov.points.places import PLACE


def places_in(frame: pd.DataFrame) -> xr.Dataset:
    """One place for each row, whose x and y are the first two columns."""
    found = xr.Dataset.from_dataframe(frame.rename_axis(PLACE)).drop_vars(PLACE)
    x, y = frame.columns[:2]
    if str(y).lower() in ("lat", "latitude"):
        found[y].attrs["units"] = "degrees_north"
    return found.set_coords([x, y])


def series_in(frame: pd.DataFrame, once: tuple[str, ...], along: list[str]) -> xr.Dataset:
    """Series ``along`` some columns. Those whose names end as in ``once`` repeat one value."""
    if (first := frame.iloc[:, 0]).dtype.kind not in "iufM":
        frame[first.name] = pd.to_datetime(first, format="ISO8601", utc=True).dt.tz_localize(None)
    scalars = [name for name in frame.columns[1:] if str(name).endswith(once)]
    rows = frame.drop(columns=scalars).drop_duplicates(along).set_index(along)
    return xr.Dataset.from_dataframe(rows).assign(frame[scalars].iloc[0].to_dict())
