# MOVED localcov.io.tables.reading
# ruff: noqa
import sys, importlib
from localcov.io.tables.reading import *

sys.modules[__name__] = importlib.import_module("localcov.io.tables.reading")
