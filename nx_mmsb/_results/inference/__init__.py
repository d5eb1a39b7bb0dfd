"""What follows from a fit: for pairs, for new nodes, and for one node's shares."""
