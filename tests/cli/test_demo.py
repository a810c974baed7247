import re

from PIL import Image

from casa_hyperairi.cli import demo
from casa_hyperairi.command import main


def test_the_demo_prints_scores_and_leaves_a_picture(simulation, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo, "SIMULATION", simulation)
    assert main(["demo", str(tmp_path / "new folder")]) == 0
    at_beam, at_pixels = map(float, re.findall(r"(\S+) dB", capsys.readouterr().out))
    assert at_beam > at_pixels > 5
    with Image.open(tmp_path / "new folder" / "demo.png") as picture:
        assert len(picture.getcolors(10**6)) > 500
