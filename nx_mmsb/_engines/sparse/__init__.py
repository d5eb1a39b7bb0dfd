"""The sparse engine, whose cost follows the ties."""
