"""The observed network, and the forms in which the engines get it."""
