"""What is known of the nodes and of the pairs."""
