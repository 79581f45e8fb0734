"""Depth, further cameras, an IMU, a velocity log and pose priors, as inputs and factors."""
