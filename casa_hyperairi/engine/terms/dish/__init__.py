"""A single dish as a second instrument, whose term is added to that of the interferometer."""
