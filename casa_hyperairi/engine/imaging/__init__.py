"""From arrays of visibilities to arrays of pixels: what the task does for a MeasurementSet."""
