"""The record of what made a result, and from what."""

import json
from collections.abc import Mapping
from typing import Any

from localcov._version import __version__
from localcov.metadata import keys


def provenance(command: str, options: Mapping[str, Any], source: object) -> dict[str, Any]:
    """The attributes that every result begins with."""
    return {
        "Conventions": "CF-1.10",
        keys.ESTIMATOR: command,
        keys.OPTIONS: json.dumps(dict(options), sort_keys=True, default=str),
        keys.INPUT: str(source),
        keys.VERSION: __version__,
    }
