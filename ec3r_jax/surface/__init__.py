"""From depth maps to surfaces: planes, surfels and meshes."""
