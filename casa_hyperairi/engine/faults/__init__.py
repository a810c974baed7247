"""What a model leaves of the visibilities: bad data, and the causes of other errors."""
