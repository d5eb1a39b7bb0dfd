"""The model: data, parameters and likelihood, as arrays."""
