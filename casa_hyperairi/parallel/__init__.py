"""Which rank owns which planes, and how ranks talk."""
