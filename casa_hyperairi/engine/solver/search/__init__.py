"""Searches of a residual: for emission, points, negative sky, and the part of an image to solve."""
