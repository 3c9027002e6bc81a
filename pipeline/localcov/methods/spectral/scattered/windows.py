# MOVED localcov.methods.spectral.scattered.survey
# ruff: noqa
import sys, importlib
from localcov.methods.spectral.scattered.survey import *

sys.modules[__name__] = importlib.import_module("localcov.methods.spectral.scattered.survey")
