"""GRIB and HDF-EOS files for tests, written by ecCodes and pyhdf."""

import eccodes
import numpy as np
from pyhdf.SD import SD, SDC

EUROPE = {
    "latitudeOfFirstGridPointInDegrees": 60,
    "latitudeOfLastGridPointInDegrees": 30.5,
    "longitudeOfFirstGridPointInDegrees": 350,
    "longitudeOfLastGridPointInDegrees": 29.5,
    "iDirectionIncrementInDegrees": 0.5,
    "jDirectionIncrementInDegrees": 0.5,
}


def message(values, sample="regular_ll_sfc_grib2", grid=EUROPE, **keys):
    """The bytes of one GRIB message. NaN is left out by a bitmap."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    kind = {"gridType": keys.pop("gridType")} if "gridType" in keys else {}
    size = {"Ny": values.shape[0], "Nx": values.shape[1]}
    packing = {"bitsPerValue": 24, "bitmapPresent": int(np.isnan(values).any())}
    for key, value in (kind | size | grid | keys | packing).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.nan_to_num(values, nan=9999).ravel().astype(float))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


#: MODIS's tile h18v04, whose upper left corner is at 0 E, 50 N.
SINUSOIDAL = """UpperLeftPointMtrs=(0.000000,5559752.598333)
LowerRightMtrs=(1111950.519667,4447802.078667)
Projection=GCTP_SNSOID
ProjParams=(6371007.181000,0,0,0,0,0,0,0,0,0,0,0,0)
SphereCode=-1
GridOrigin=HDFE_GD_UL"""
_TYPES = {"int16": SDC.INT16, "uint8": SDC.UINT8, "uint16": SDC.UINT16, "float32": SDC.FLOAT32}


def hdf_eos(path, grids, product="MOD13A2", date="2020-01-17"):
    """``grids`` maps a name to its placing and its fields, each as (values, attributes)."""
    file, text = SD(str(path), SDC.WRITE | SDC.CREATE), "GROUP=GridStructure\n"
    for grid, (placing, fields) in grids.items():
        for name, (values, attrs) in fields.items():
            data = file.create(name, _TYPES[values.dtype.name], values.shape)
            for axis, dim in zip(range(values.ndim), ("YDim", "XDim", "Band"), strict=False):
                data.dim(axis).setname(f"{dim}:{grid}")
            for key, value in attrs.items():
                data.setfillvalue(value) if key == "_FillValue" else setattr(data, key, value)
            data.setcompress(SDC.COMP_DEFLATE, 1)
            data[:] = values
            data.endaccess()
        text += f'GridName="{grid}"\nXDim={values.shape[1]}\nYDim={values.shape[0]}\n{placing}\n'
    setattr(file, "StructMetadata.0", text + "END_GROUP=GridStructure\nEND\n\0\0")
    objects = {"SHORTNAME": product, "RANGEBEGINNINGDATE": date}
    lines = (
        f'OBJECT = {k}\n NUM_VAL = 1\n VALUE = "{v}"\nEND_OBJECT = {k}' for k, v in objects.items()
    )
    setattr(file, "CoreMetadata.0", "\n".join(lines))
    file.end()
    return path
