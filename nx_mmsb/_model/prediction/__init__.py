"""What a fitted model expects of pairs."""
