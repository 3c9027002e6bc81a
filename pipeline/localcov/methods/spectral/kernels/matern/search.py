# MOVED localcov.methods.spectral.kernels.search
# ruff: noqa
import sys, importlib
from localcov.methods.spectral.kernels.search import *

sys.modules[__name__] = importlib.import_module("localcov.methods.spectral.kernels.search")
