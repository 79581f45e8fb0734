"""Further cameras and depth sensors, as each frame needs them."""
