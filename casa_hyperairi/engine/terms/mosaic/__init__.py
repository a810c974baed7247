"""Many pointings, each with its own primary beam, as one plane."""
