"""Ground truth, error metrics and a rendered room with known geometry."""
