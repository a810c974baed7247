"""Run the manual's worked examples as they are printed, and draw their pictures.

    python examples/pictures.py [PAGE ...]

The pictures go to docs/pictures/. tests/docs/test_examples.py runs the same code.
"""

import argparse
import contextlib
import re
import runpy
import shlex
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure

from casa_hyperairi.casa.setup import load_casatools
from casa_hyperairi.command import main as casa_hyperairi
from casa_hyperairi.engine.image.blur import without_ringing

DOCS = Path(__file__).resolve().parents[1] / "docs"


def run_page(page):
    """Run a page's `python` and `sh` blocks in the current folder, and return the variables."""
    variables = {}
    text = (DOCS / f"{page}.md").read_text()
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            script = Path(f"{page}_example.py")
            script.write_text(code)
            variables = runpy.run_path(str(script), variables)
        else:
            for line in code.splitlines():
                _run_command(shlex.split(line))
    return variables


def _run_command(words):
    """Run it in this process, which saves importing CASA again."""
    if words[:2] == ["python", "../examples/make_data.py"]:
        make_data()["main"](words[2:])
    elif words[0] != "casa-hyperairi" or casa_hyperairi(words[1:]) != 0:
        raise RuntimeError(f"{shlex.join(words)} failed.")


def make_data():
    """Return the names in make_data.py, among them the simulated skies."""
    return runpy.run_path(str(Path(__file__).with_name("make_data.py")))


def read(name):
    """Return a CASA image as [x, y, Stokes, channel], with NaN where it is masked."""
    image = load_casatools().image()
    image.open(name)
    try:
        return np.where(image.getchunk(getmask=True), image.getchunk(), np.nan)
    finally:
        image.close()


class Panels:
    """A row of pictures of the sky, with north up and east to the left."""

    def __init__(self, count, cell):
        self.figure = Figure(figsize=(3.3 * count, 3.9), layout="constrained")
        self._axes, self._cell = iter(self.figure.subplots(1, count)), cell

    def add(self, title, pixels, unit, norm=None, colours="inferno"):
        pixels, axes = np.squeeze(pixels), self.next(title)
        east, north = np.array(pixels.shape) * self._cell / 2
        place = {"origin": "lower", "extent": (east, -east, -north, north)}
        shown = axes.imshow(pixels.T, norm=norm, cmap=colours, interpolation="nearest", **place)
        axes.set_xlabel("Offset (arcsec)")
        bar = self.figure.colorbar(shown, label=unit, location="bottom", format="%g")
        if isinstance(norm, AsinhNorm):
            decades = [t for t in (1, 10, 100, 1000) if norm.linear_width <= t <= norm.vmax]
            bar.set_ticks([0, *decades])
            bar.minorticks_off()
        return axes

    def next(self, title):
        axes = next(self._axes)
        axes.set_title(title, fontsize=11)
        return axes


def tutorial(_):
    panels, scale = Panels(3, 0.6), AsinhNorm(10, vmin=-20, vmax=1000)
    part = np.s_[28:88, 8:68]
    panels.add("first.image", 1e3 * read("first.image")[part], "mJy/beam", scale)
    panels.add("second.image", 1e3 * read("second.image")[part], "mJy/beam", scale)
    scale = AsinhNorm(2, vmin=0, vmax=300)
    model = without_ringing(read("second.model").squeeze(), calm=2.5)
    panels.add("second.model", 1e3 * model[part], "mJy/pixel", scale)
    return panels.figure


def lines(variables):
    panels = Panels(3, 12)
    panels.add("hi.moment0", read("hi.moment0"), "Jy/beam km/s")
    panels.add("hi.moment1", read("hi.moment1"), "km/s", colours="RdBu_r")
    summary, axes = variables["summary"], panels.next('summary["flux"]')
    speeds = 299792.458 * (1 - np.array(summary["frequencies"]) / 1420.405752e6)
    axes.plot(speeds, summary["flux"], "o-")
    axes.set(xlabel="Velocity (km/s)", ylabel="Jy", ylim=(0, None))
    return panels.figure


def mosaics(_):
    panels, data = Panels(3, 1.1), make_data()
    truth = 1e6 * data["spiral"](*data["offsets"](1.1, 128)) * 1.1**2
    scale = Normalize(0, 250)
    axes = panels.add("True sky, and the pointings", truth, "µJy/pixel", scale)
    axes.plot(*np.transpose(data["POINTINGS"]), "c+")
    panels.add("spiral.image.pbcor", 1e3 * read("spiral.image.pbcor"), "mJy/beam", Normalize(0, 2))
    sky = 1e6 * read("spiral.model") / np.maximum(read("spiral.pb"), 0.2)
    panels.add("spiral.model / spiral.pb", sky, "µJy/pixel", scale)
    return panels.figure


def single_dish(_):
    panels = Panels(3, 1.1)
    panels.add("dish.fits", 1e3 * fits.getdata("dish.fits").T, "mJy/beam")
    panels.add("joint.image.pbcor", 1e3 * read("joint.image.pbcor"), "mJy/beam")
    sky = 1e6 * read("joint.model") / np.maximum(read("joint.pb"), 0.2)
    panels.add("joint.model / joint.pb", sky, "µJy/pixel", Normalize(0, 250))
    return panels.figure


def polarisation(_):
    panels = Panels(3, 0.9)
    panels.add("lobes.image.tt0, Stokes I", 1e3 * read("lobes.image.tt0")[:, :, 0], "mJy/beam")
    axes = panels.add("lobes.poli.band, .pola.zero", 1e3 * read("lobes.poli.band"), "mJy/beam")
    angle, offsets = np.radians(read("lobes.pola.zero")[::3, ::3, 0, 0].T), np.arange(0, 64, 3)
    ticks = {"pivot": "middle", "headaxislength": 0, "headlength": 0, "scale": 25, "color": "c"}
    places = 0.9 * (31.5 - offsets), 0.9 * (offsets - 31.5)
    axes.quiver(*places, -np.sin(angle), np.cos(angle), **ticks)
    panels.add("lobes.rm", read("lobes.rm"), "rad/m²", Normalize(-200, 200), "RdBu_r")
    return panels.figure


def pipelines(_):
    panels, scale = Panels(3, 0.9), AsinhNorm(1, vmin=-1, vmax=30)
    for name in ("before.image.tt0", "after.image.tt0"):
        panels.add(name, 1e3 * read(name), "mJy/beam", scale)
    bright = read("after.image.tt0") > 1e-3
    index = np.where(bright, read("after.alpha"), np.nan)
    panels.add("after.alpha, above 1 mJy/beam", index, "index", Normalize(-1.3, 0.3), "viridis")
    return panels.figure


def engine(variables):
    result, panels = variables["result"], Panels(3, np.degrees(variables["cell"]) * 3600)
    scale = AsinhNorm(2, vmin=0, vmax=200)
    panels.add("sky", 1e3 * variables["sky"], "mJy/pixel", scale)
    panels.add("result.dirty[1]", 1e3 * result.dirty[1], "mJy/beam")
    panels.add("result.model[1]", 1e3 * result.model[1], "mJy/pixel", scale)
    return panels.figure


DRAWERS = {f.__name__: f for f in (tutorial, lines, mosaics, polarisation, pipelines, engine)}
DRAWERS["single-dish"] = single_dish


def make_picture(page, folder):
    """Run a page in the current folder, write folder/PAGE.png, and return the page's variables."""
    variables = run_page(page)
    DRAWERS[page](variables).savefig(folder / f"{page}.png", dpi=90)
    return variables


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"some of {', '.join(DRAWERS)}")
    pages = parser.parse_args().pages or DRAWERS
    if unknown := set(pages) - set(DRAWERS):
        parser.error(f"there is no example on the page {unknown.pop()!r}")
    for page in pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            make_picture(page, DOCS / "pictures")


if __name__ == "__main__":
    main()
