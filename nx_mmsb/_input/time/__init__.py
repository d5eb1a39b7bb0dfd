"""Periods: how they are written, their order, and how far apart they are."""
