"""Finding the blocks: starts, smoothed EM, splits and merges."""
