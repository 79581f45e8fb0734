"""What a run stores: its folder, its map and its checkpoints."""
