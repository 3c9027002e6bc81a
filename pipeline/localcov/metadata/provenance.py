# MOVED localcov.metadata.description
# ruff: noqa
import sys, importlib
from localcov.metadata.description import *

sys.modules[__name__] = importlib.import_module("localcov.metadata.description")
