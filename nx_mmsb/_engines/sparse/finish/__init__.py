"""From a start to the estimate, by belief propagation."""
