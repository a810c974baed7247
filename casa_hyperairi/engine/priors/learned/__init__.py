"""The learned denoisers, and the priors that are made of them."""
