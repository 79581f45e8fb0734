"""Tracking, mapping, loop closure and refinement."""
