# MOVED localcov.io.folder
# ruff: noqa
import sys, importlib
from localcov.io.folder import *

sys.modules[__name__] = importlib.import_module("localcov.io.folder")
