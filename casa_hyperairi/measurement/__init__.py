"""The released names of what is now in `casa_hyperairi.engine.image`."""
