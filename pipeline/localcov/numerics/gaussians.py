# MOVED localcov.numerics.matern
# ruff: noqa
import sys, importlib
from localcov.numerics.matern import *

sys.modules[__name__] = importlib.import_module("localcov.numerics.matern")
