# MOVED localcov.methods.krige.fit
# ruff: noqa
import sys, importlib
from localcov.methods.krige.fit import *

sys.modules[__name__] = importlib.import_module("localcov.methods.krige.fit")
