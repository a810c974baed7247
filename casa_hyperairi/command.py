"""The casa-hyperairi command."""

import argparse
import atexit
import gc
import importlib
import sys

from casa_hyperairi.errors import HyperAiriError
from casa_hyperairi.version import __version__

_COMMANDS = {
    "demo": ("cli.demo", "simulate a small observation, image it and score the result"),
    "image": ("cli.image", "run thyperairi with key=value parameters"),
    "compare": ("cli.compare", "show thyperairi's products beside tclean's"),
    "measure": ("cli.measure", "give the flux, position and size in a region, with errors"),
    "fits": ("cli.fits", "write an image as FITS, keeping the frequency of every plane"),
    "simulate": ("cli.simulate", "make a MeasurementSet of a known sky"),
    "train": ("cli.train", "train a denoiser"),
    "register": ("cli.register", "load the task whenever CASA starts, or undo that"),
}
_INTERRUPTED = 130
"""A shell's status for a program that Ctrl-C has ended."""


def main(argv: list[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    if argv is None:
        argv = sys.argv[1:]
        # The process is the command's own, so nothing in it needs the half second of last sweeps.
        atexit.register(gc.freeze)
    listing = "\n".join(f"  {name:<10}{text}" for name, (_, text) in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi",
        usage="%(prog)s [--version] COMMAND ...",
        description=f"HyperAIRI wideband imaging for CASA.\n\ncommands:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help="each has --help")
    command = parser.parse_args(argv[:1] or ["--help"]).command
    try:
        module = importlib.import_module(f"casa_hyperairi.{_COMMANDS[command][0]}")
        return int(module.main(argv[1:]))
    except (HyperAiriError, OSError) as error:
        print(f"casa-hyperairi {command}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"casa-hyperairi {command}: interrupted", file=sys.stderr)
        return _INTERRUPTED
