# MOVED localcov.io.store.layout
# ruff: noqa
import sys, importlib
from localcov.io.store.layout import *

sys.modules[__name__] = importlib.import_module("localcov.io.store.layout")
