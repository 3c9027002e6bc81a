# MOVED localcov.cli.options
# ruff: noqa
import sys, importlib
from localcov.cli.options import *

sys.modules[__name__] = importlib.import_module("localcov.cli.options")
