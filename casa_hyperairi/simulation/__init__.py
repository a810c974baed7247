"""Observations of known skies."""
