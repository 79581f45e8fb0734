"""Keyframes to submaps."""
