# MOVED localcov.io.areas
# ruff: noqa
import sys, importlib
from localcov.io.areas import *

sys.modules[__name__] = importlib.import_module("localcov.io.areas")
