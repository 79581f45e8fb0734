"""Section III-A: from a capture to its features, and from those to a pose."""
