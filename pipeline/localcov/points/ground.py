# MOVED localcov.points.places
# ruff: noqa
import sys, importlib
from localcov.points.places import *

sys.modules[__name__] = importlib.import_module("localcov.points.places")
