"""XFeat, VGGT, Fast3R and DINOv2 as Flax NNX modules. `weights.load` returns them trained."""
