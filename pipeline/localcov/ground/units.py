"""Units as CF spells them. "1" is that of a pure number."""

#: The unit of values that declare none.
UNKNOWN = "unknown"


def squared(unit: str) -> str:
    """The unit of a variance of values in ``unit``."""
    return unit if unit in ("1", UNKNOWN) else f"{unit}2" if unit.isalpha() else f"({unit})^2"
