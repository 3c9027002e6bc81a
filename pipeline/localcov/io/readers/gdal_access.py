# MOVED localcov.io.readers.gdal
# ruff: noqa
import sys, importlib
from localcov.io.readers.gdal import *

sys.modules[__name__] = importlib.import_module("localcov.io.readers.gdal")
