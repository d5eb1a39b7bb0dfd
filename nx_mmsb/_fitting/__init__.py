"""Many runs of an engine: restarts, and the choice of k."""
