import math

from casa_hyperairi.units import angle_text, flux_text


def test_units():
    assert [flux_text(jansky) for jansky in (5.61, 0.0085, 2e-5, 12345.6)] == [
        "5.61 Jy",
        "8.5 mJy",
        "20 uJy",
        "12,346 Jy",
    ]
    angles = [angle_text(math.radians(arcsec / 3600)) for arcsec in (1.5e-4, 0.04, 300)]
    assert angles == ["0.15 mas", "0.04 arcsec", "5 arcmin"]
