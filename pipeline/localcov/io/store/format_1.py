"""The meanings of the variables in a store of format 1, which does not record them itself."""

from dataclasses import replace

import xarray as xr

from localcov.metadata import Description, Kind, Meaning, keys

_AMPLITUDES = "roughness", "scale", "variance", "nugget", "power", "microergodic"
_MEANINGS = {
    "alpha": Meaning(title="Smoothness, alpha"),
    "alpha_se": Meaning(Kind.ERROR, "Standard error of alpha", "alpha"),
    "nu": Meaning(title="Smoothness, ν"),
    "nu_se": Meaning(Kind.ERROR, "Standard error of ν", "nu"),
    "anisotropy_ratio": Meaning(Kind.RATIO, "Anisotropy"),
    "anisotropy_angle": Meaning(Kind.AXIS, "Direction of the grain", "anisotropy_ratio"),
    "sd": Meaning(Kind.ERROR, "Standard deviation", "prediction"),
    "range": Meaning(Kind.LENGTH),
    **dict.fromkeys(_AMPLITUDES, Meaning(Kind.AMPLITUDE)),
}
_LEADING = (
    *("alpha", "nu", "prediction", "power", "alpha_se", "nu_se", "sd", "anisotropy_ratio"),
    *("roughness", "range", "microergodic", "variance", "nugget", "scale", "anisotropy_angle"),
)
_HEADING = ("bandwidth", "order", "lag!=1", "window", "stride!=1", "max_distance", "log")
_DESCRIPTIONS = {
    "fill": Description(
        completes="prediction",
        counted="sd",
        counted_as="filled",
        counted_some="Filled $count pixels, with a mean sd of $mean$unit.",
        counted_none="No pixel was filled.",
    ),
    "periodogram": Description(inner_dims=("frequency", "frequency_y", "frequency_x", "direction")),
}


def upgraded(result: xr.Dataset) -> xr.Dataset:
    """``result`` with meanings and a description, by this table if it has none of its own."""
    command = result.attrs.get(keys.ESTIMATOR)
    if keys.DESCRIPTION in result.attrs or command in ("ingest", "simulate"):
        return result
    method = "method!=pooled" if command == "estimate" else "method!=debiased"
    own = _DESCRIPTIONS.get(str(command), Description())
    own = replace(own, leading=_LEADING, heading=(method, *_HEADING))
    described = result.assign_attrs(own.attrs())
    described.set_close(result.close)
    for name, variable in described.data_vars.variables.items():
        meaning = _MEANINGS.get(str(name))
        if meaning is None and str(name).endswith("_se"):
            meaning = Meaning(Kind.ERROR, of=str(name).removesuffix("_se"))
        if meaning is not None and keys.KIND not in variable.attrs:
            variable.attrs = meaning.attrs() | variable.attrs
    return described
