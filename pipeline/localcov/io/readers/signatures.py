# MOVED localcov.io.readers.formats
# ruff: noqa
import sys, importlib
from localcov.io.readers.formats import *

sys.modules[__name__] = importlib.import_module("localcov.io.readers.formats")
