"""One run: planning, reading, solving, and what it returns."""
