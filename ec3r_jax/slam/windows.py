from ec3r_jax.slam.refinement import refine

refine_in_windows = refine
