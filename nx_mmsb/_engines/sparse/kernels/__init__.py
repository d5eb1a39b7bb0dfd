"""The sparse engine's inner loops, over float32 arrays."""
