"""Training of the denoisers on procedural skies."""
