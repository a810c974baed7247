"""What keeps real data from leading the iteration astray. Each can be left out."""
