"""Beyond the paper: from the tracker's map to a result."""
