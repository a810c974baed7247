"""The data terms: from visibilities to dirty images and normal operators."""
