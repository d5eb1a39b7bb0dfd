"""Finding the blocks: starts, MAP-EM, splits and merges."""
