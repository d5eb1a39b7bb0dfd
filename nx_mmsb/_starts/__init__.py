"""First guesses at the memberships."""
