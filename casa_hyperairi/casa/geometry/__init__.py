"""Directions on the sky, and frames and axes of frequency."""
