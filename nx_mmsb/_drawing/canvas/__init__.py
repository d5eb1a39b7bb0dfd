"""What the pictures share: frames, colours, text and positions."""
