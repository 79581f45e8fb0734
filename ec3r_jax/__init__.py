"""Dense monocular SLAM for uncalibrated video, as pure JAX functions."""
