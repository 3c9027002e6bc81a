# MOVED localcov.ground.polygons
# ruff: noqa
import sys, importlib
from localcov.ground.polygons import *

sys.modules[__name__] = importlib.import_module("localcov.ground.polygons")
