"""Planes of visibilities, their weights and noise, and the operators that image them."""
