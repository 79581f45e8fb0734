"""Poses from the view graph alone, for where the tracker's chain is missing or contradicted."""
