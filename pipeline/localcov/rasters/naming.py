# MOVED localcov.rasters.dask_arrays
# ruff: noqa
import sys, importlib
from localcov.rasters.dask_arrays import *

sys.modules[__name__] = importlib.import_module("localcov.rasters.dask_arrays")
