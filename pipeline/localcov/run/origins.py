# MOVED localcov.run.recipe
# ruff: noqa
import sys, importlib
from localcov.run.recipe import *

sys.modules[__name__] = importlib.import_module("localcov.run.recipe")
