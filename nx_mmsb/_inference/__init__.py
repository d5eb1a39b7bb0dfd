"""Inference on arrays. Nothing in this package knows about networkx or node labels."""
