# MOVED localcov.io.servers
# ruff: noqa
import sys, importlib
from localcov.io.servers import *

sys.modules[__name__] = importlib.import_module("localcov.io.servers")
