"""Simulation, scores, reports and comparisons."""
