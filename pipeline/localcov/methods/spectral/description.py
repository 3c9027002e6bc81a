"""What the results of `spectral` and `periodogram` say about themselves."""

import xarray as xr

from localcov.metadata import Description, Kind, Meaning

DESCRIPTION = Description(
    leading=(
        *("nu", "power", "nu_se", "anisotropy_ratio", "range", "microergodic", "variance"),
        *("nugget", "anisotropy_angle"),
    ),
    pictured=("power",),
    heading=("method!=debiased", "bandwidth", "window", "stride!=1", "log"),
)
_MEANINGS = {
    "nu": Meaning(title="Smoothness, ν"),
    "nu_se": Meaning(Kind.ERROR, "Standard error of ν", "nu"),
    "range": Meaning(Kind.LENGTH),
    **dict.fromkeys(("variance", "nugget", "power"), Meaning(Kind.AMPLITUDE)),
}


def described(result: xr.Dataset) -> xr.Dataset:
    """A result that is held in memory, with its meanings and its description."""
    errors = {f"{name}_se": Meaning(Kind.ERROR, of=str(name)) for name in result.data_vars}
    return DESCRIPTION.given_to(result, errors | _MEANINGS)
