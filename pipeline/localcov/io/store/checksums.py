# MOVED localcov.io.store.chunks
# ruff: noqa
import sys, importlib
from localcov.io.store.chunks import *

sys.modules[__name__] = importlib.import_module("localcov.io.store.chunks")
