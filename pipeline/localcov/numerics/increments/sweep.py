# MOVED localcov.numerics.increments.nodes
# ruff: noqa
import sys, importlib
from localcov.numerics.increments.nodes import *

sys.modules[__name__] = importlib.import_module("localcov.numerics.increments.nodes")
