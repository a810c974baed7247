"""Forward-backward iterations, major cycles, stopping and checkpoints."""
