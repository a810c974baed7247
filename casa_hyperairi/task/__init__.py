"""From CASA parameters to typed settings to one run."""
