"""Units as CF spells them. "1" also stands for a unit that is not known."""


def squared(unit: str) -> str:
    """The unit of a variance of values in ``unit``."""
    return unit if unit == "1" else f"{unit}2" if unit.isalpha() else f"({unit})^2"
