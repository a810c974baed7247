"""What a run found, as its products and its summary see it."""
