"""The spectral fit and its maps."""
