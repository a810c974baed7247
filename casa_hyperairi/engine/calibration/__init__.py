"""Corrections that are fitted with the sky: antenna gains, and the light curve of one source."""
