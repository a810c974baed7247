"""CASA images: their pixels, coordinates and headers, regions on them, and FITS."""
