"""One Levenberg-Marquardt solver and the problems it serves."""
