"""Stored models: reading them at any frequency, and writing their visibilities to MODEL_DATA."""
