"""Primary beams, and where the dishes pointed."""
