# MOVED localcov.numerics.tabulated
# ruff: noqa
import sys, importlib
from localcov.numerics.tabulated import *

sys.modules[__name__] = importlib.import_module("localcov.numerics.tabulated")
