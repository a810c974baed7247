"""Visibilities, their weights and their noise."""
