"""The algorithms that fit one model once, and what each costs."""
