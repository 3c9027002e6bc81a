# MOVED localcov.io.second
# ruff: noqa
import sys, importlib
from localcov.io.second import *

sys.modules[__name__] = importlib.import_module("localcov.io.second")
