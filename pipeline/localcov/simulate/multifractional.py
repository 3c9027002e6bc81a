# MOVED localcov.simulate.fractal
# ruff: noqa
import sys, importlib
from localcov.simulate.fractal import *

sys.modules[__name__] = importlib.import_module("localcov.simulate.fractal")
