"""The options that describe the model."""
