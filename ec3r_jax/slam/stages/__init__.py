"""The public stages that `advance` calls. Each maps `(system, slam, ...)` to `(slam, info)`."""
