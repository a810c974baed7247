"""What is on disk before a run: its own earlier products, and the user's masks and models."""
