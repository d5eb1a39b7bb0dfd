"""The door: graphs and options are checked here, once, and go on as arrays."""
