# MOVED localcov.run.target
# ruff: noqa
import sys, importlib
from localcov.run.target import *

sys.modules[__name__] = importlib.import_module("localcov.run.target")
