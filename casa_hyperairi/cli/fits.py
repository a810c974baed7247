"""`casa-hyperairi fits`."""

import argparse

from casa_hyperairi.casa.images.fits import export_fits


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi fits",
        description="Write a CASA image as FITS, with every plane at its own frequency.",
    )
    parser.add_argument("imagename", help="a CASA image, such as target.image")
    parser.add_argument("fitsimage", help="the file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace it if it exists")
    parser.add_argument("--split", action="store_true", help="write a plain file for each plane")
    print(*export_fits(**vars(parser.parse_args(argv))), sep="\n")
    return 0
