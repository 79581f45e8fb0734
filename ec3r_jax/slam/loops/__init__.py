"""Sections III-B, III-D and III-E: finding loops, verifying them, and the pose graph."""
