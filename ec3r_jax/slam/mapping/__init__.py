"""Sections III-B and III-C: keyframes, their buffer, reconstructors and registration."""
