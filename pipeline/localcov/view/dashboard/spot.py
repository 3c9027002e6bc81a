# MOVED localcov.view.dashboard.details
# ruff: noqa
import sys, importlib
from localcov.view.dashboard.details import *

sys.modules[__name__] = importlib.import_module("localcov.view.dashboard.details")
