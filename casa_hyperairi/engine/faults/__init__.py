"""What a model leaves of the visibilities: by baseline and time, and which of it no sky explains."""
