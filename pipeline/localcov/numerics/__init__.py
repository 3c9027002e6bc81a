"""The mathematics and compiled building blocks that several methods share."""
