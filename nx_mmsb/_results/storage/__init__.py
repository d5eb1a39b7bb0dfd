"""Saved files: writing a fit, and reading it again."""
