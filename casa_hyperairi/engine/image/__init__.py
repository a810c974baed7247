"""Pixels and what lies on them: grids, beams, parts of an image, and the sky."""
