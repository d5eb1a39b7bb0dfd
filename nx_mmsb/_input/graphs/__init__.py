"""From graphs and matrices to relations on one set of nodes."""
