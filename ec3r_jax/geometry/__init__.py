"""Groups, cameras and closed-form estimators, as pure functions."""
