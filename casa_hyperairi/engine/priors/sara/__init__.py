"""Reweighted average sparsity in several wavelet bases."""
