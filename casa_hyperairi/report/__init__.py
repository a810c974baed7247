"""The report of a run: its pictures, its scores against a true sky, and its page."""
