"""The only code that imports casatools: set-up, MeasurementSets in, images out, the log."""
