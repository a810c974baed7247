"""Reading tclean's outlierfile."""

import pytest

from casa_hyperairi import ParameterError
from casa_hyperairi.task.call.outlier_file import read_outlier_file

TEXT = """# Near Malargüe
imagename=südost
imsize=[32,40]
cell=[1.5arcsec,2arcsec]
phasecenter=J2000 19:58:40.895 +40.55.58.543
mask=circle[[16pix,16pix],10pix] coord=J2000

  imagename = 'b'  # the second
NCHAN=3
cell=['1arcsec']
startmodel=['', "b.tt1"]
"""
FIELDS = [
    {
        "imagename": "südost",
        "imsize": [32, 40],
        "cell": ["1.5arcsec", "2arcsec"],
        "phasecenter": "J2000 19:58:40.895 +40.55.58.543",
        "mask": "circle[[16pix,16pix],10pix] coord=J2000",
    },
    {"imagename": "b", "nchan": 3, "cell": ["1arcsec"], "startmodel": ["", "b.tt1"]},
]


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_fields_are_read_however_the_file_was_saved(tmp_path, encoding, newline):
    (tmp_path / "o.txt").write_text(TEXT, encoding, newline=newline)
    assert read_outlier_file(tmp_path / "o.txt") == FIELDS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"# nothing\n", "names no field"),
        (b"imsize=32\nimagename=a", "line 1.*before imagename"),
        (b"imagename=a\nphasecentre=0", "line 2.*'phasecentre' is no parameter"),
        (b"imagename=a\nimsize 32", "line 2.*key=value"),
        (b"imagename=a\nimsize=2*16", "line 2.*whole numbers"),
        (b"imagename=a\nimsize=32\nimsize=64", "line 3.*twice"),
        (b"imagename=a imsize=32", "line 1.*several keys"),
        (b"imagename=a\ncell=1,5arcsec", "line 2.*ambiguous"),
        (b"imagename=a\nspecmode=cubes", "line 2.*not supported"),
        (b"imagename=s\xfcd", "line 1.*UTF-8"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, message):
    (tmp_path / "o.txt").write_bytes(text)
    with pytest.raises(ParameterError, match=message):
        read_outlier_file(tmp_path / "o.txt")
