# MOVED localcov.methods.spectral.gridded.maps
# ruff: noqa
import sys, importlib
from localcov.methods.spectral.gridded.maps import *

sys.modules[__name__] = importlib.import_module("localcov.methods.spectral.gridded.maps")
