# MOVED localcov.io.readers.stack
# ruff: noqa
import sys, importlib
from localcov.io.readers.stack import *

sys.modules[__name__] = importlib.import_module("localcov.io.readers.stack")
