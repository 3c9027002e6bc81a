"""Compiled loops of `localcov.segment`. All give the same bits wherever a chunk begins."""
