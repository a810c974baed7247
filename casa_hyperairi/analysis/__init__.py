"""Questions to a finished run: the figures of a region, and whether a plainer sky would do."""
