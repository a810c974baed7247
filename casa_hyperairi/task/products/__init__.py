"""The images of a run, and the folder in which they appear whole or not at all."""
