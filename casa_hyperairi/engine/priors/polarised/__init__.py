"""The prior of Q and U together, or of one of Q, U and V."""
