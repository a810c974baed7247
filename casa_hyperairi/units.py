"""Numbers in the units that a reader would choose."""

import math

_FLUX_UNITS = (("Jy", 1.0), ("mJy", 1e-3), ("\N{MICRO SIGN}Jy", 1e-6))
_ANGLE_UNITS = (("deg", 3600.0), ("arcmin", 60.0), ("arcsec", 1.0), ("mas", 1e-3))


def flux_unit(jansky: float) -> tuple[str, float]:
    """Return the name and the size in Jy of the unit that suits a flux."""
    return next((unit for unit in _FLUX_UNITS if abs(jansky) >= unit[1]), _FLUX_UNITS[-1])


def flux_text(jansky: float, per: str = "") -> str:
    """Return a flux in ASCII, which the CASA log wants."""
    if math.isnan(jansky):
        return "n/a"
    name, size = flux_unit(jansky)
    return f"{number_text(jansky / size)} {name}{per}".replace("\N{MICRO SIGN}", "u")


def angle_text(radians: float) -> str:
    arcsec = math.degrees(radians) * 3600
    name, size = next((u for u in _ANGLE_UNITS if arcsec >= 2 * u[1]), _ANGLE_UNITS[-1])
    if 0.02 <= arcsec < 2:
        name, size = "arcsec", 1.0
    return f"{number_text(arcsec / size)} {name}"


def frequency_text(hertz: float, digits: int = 4) -> str:
    return f"{hertz / 1e9:.{digits}g} GHz" if hertz >= 1e9 else f"{hertz / 1e6:.{digits}g} MHz"


def number_text(value: float | None) -> str:
    """Return three significant digits, or every digit before the point, or 'n/a'."""
    if value is None or math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if 999 <= abs(value) < 1e9 else f"{value:.3g}"
