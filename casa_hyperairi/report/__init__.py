"""Diagnosis, scores, figures, the report and the comparison with tclean."""
