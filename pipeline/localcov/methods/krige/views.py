"""What the results of `krige` say about themselves, and how they are shown."""

import xarray as xr

from localcov.description import Description, Kind, Meaning
from localcov.presentation.hooks import Views
from localcov.presentation.tables import places_in


def described(result: xr.Dataset) -> xr.Dataset:
    meanings = {"sd": Meaning(Kind.ERROR, "Standard deviation", "prediction")}
    return Description(leading=("prediction", "sd")).given_to(result, meanings)


VIEWS = Views(from_table=lambda frame: described(places_in(frame)))
