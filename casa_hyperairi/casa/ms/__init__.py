"""MeasurementSets: what a selection holds, and reading it into planes."""
