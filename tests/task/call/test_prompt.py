"""The CASA prompt and the command line."""

import os
import pty
import subprocess
import sys
import termios

import pytest
from task_runs import ROOT, environment, python, read

from casa_hyperairi import ParameterError
from casa_hyperairi.casa.setup import data_path
from casa_hyperairi.cli.image import parse_assignments
from casa_hyperairi.cli.register import SNIPPET
from casa_hyperairi.command import main
from casa_hyperairi.gotasks import thyperairi

SESSION = """
default(thyperairi)
vis, imagename, imsize, cell, niter = {vis!r}, "first", 32, "2arcsec", 0
print("@natural")
inp()
weighting, robust, gain = "briggs", 7.0, 0.2
print("@briggs")
inp("thyperairi")
robust = -1.0
print("@go")
go()
tput(thyperairi, "mine.saved")
default(thyperairi)
print("@default", "weighting" in globals())
tget(thyperairi)
print("@tget", weighting, robust)
get_ipython().run_cell('''
imagename = "clean"
tput(tclean)
default(thyperairi)
tget(thyperairi, "tclean.last")
print("@tclean", imagename, robust)
''')
summary = thyperairi({vis!r}, imagename="second", imsize=32, niter=0)
print("@call", summary["parameters"]["weighting"])
print("@help")
help(thyperairi)
print("@end")
"""


def test_a_session_at_the_real_prompt(small_ms, tmp_path):
    assert python("-m", "casa_hyperairi", "register", cwd=tmp_path).returncode == 0
    data = str(data_path("geodetic").parent)
    (tmp_path / ".casa/config.py").write_text(
        f"measurespath = {data!r}\ndatapath = [{data!r}]\n"
        "measures_auto_update = data_auto_update = False\n"
    )
    (tmp_path / "session.py").write_text(SESSION.format(vis=str(small_ms)))
    flags = ("--nogui", "--nologger", "--agg", "--logfile", "prompt.log", "-c", "session.py")
    shell = python("-m", "casashell", *flags, cwd=tmp_path, stdin=subprocess.DEVNULL)
    shown = {part.split()[0]: part for part in shell.stdout.split("\n@")[1:]}
    assert "end" in shown, shell.stdout + shell.stderr
    assert "deconvolver" in shown["natural"]
    assert "robust" not in shown["natural"]
    assert "gain" not in shown["natural"]
    assert "   robust" in shown["briggs"]
    assert "\x1b[91m7.0" in shown["briggs"]
    assert "gain" in shown["briggs"]
    assert "robust      = -1.0" in read(tmp_path / "first", "image").history
    assert shown["default"].split()[1] == "False"
    assert shown["tget"].split()[1:3] == ["briggs", "-1.0"]
    assert shown["tclean"].split()[1:3] == ["clean", "-1.0"]
    assert shown["call"].split()[1] == "natural"
    assert "Above 1 gives a smoother model" in shown["help"]
    assert "'second'" in (tmp_path / "thyperairi.last").read_text()
    assert "'first'" in (tmp_path / "mine.saved").read_text()
    assert (tmp_path / "prompt.log").read_text().count("Begin Task: thyperairi") == 2


def test_tget_runs_no_code(tmp_path):
    (tmp_path / "a.last").write_text(f"niter = open({str(tmp_path / 'ran')!r}, 'w')\n")
    with pytest.raises(ParameterError, match="saved inputs"):
        thyperairi.tget(str(tmp_path / "a.last"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("own", [b"", b"x = 1\n", b"# caf\xe9\r\nx = 1\r\n"])
def test_register_adds_the_task_once_and_undo_restores_the_file(tmp_path, own):
    startup = tmp_path / "startup.py"
    if own:
        startup.write_bytes(own)
    command = ["register", "--startupfile", str(startup)]
    assert main(command) == main(command) == 0
    assert startup.read_bytes().count(SNIPPET) == 1
    assert main([*command, "--undo"]) == main([*command, "--undo"]) == 0
    assert startup.read_bytes() == own if own else not startup.exists()


def test_the_snippet_for_pasting_is_the_one_registered():
    assert (ROOT / "tasks/startup.py").read_bytes().endswith(SNIPPET)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("vis=a b.ms", "a b.ms"), ("vis=[A.ms,C.ms]", ["A.ms", "C.ms"]),
        ("vis=['A.ms', 'C.ms']", ["A.ms", "C.ms"]), ("spw=0,1:2~5", "0,1:2~5"),
        ("spw=[0,1]", ["0", "1"]), ("field='3'", "3"), ("imagename=1.10", "1.10"),
        ("imsize=64", 64), ("imsize=64,32", [64, 32]), ("imsize=[64, 32]", [64, 32]),
        ("cell=[1arcsec,2arcsec]", ["1arcsec", "2arcsec"]), ("robust=-0.5", -0.5),
        ("pbcor=true", True), ("restart=False", False), ("uvrange=>1klambda", ">1klambda"),
        ("mask=circle[[1pix,2pix],3pix]", "circle[[1pix,2pix],3pix]"), ("cell=", ""),
        ("mask=[a.mask,circle[[1pix,2pix],3pix]]", ["a.mask", "circle[[1pix,2pix],3pix]"]),
    ],
)  # fmt: skip
def test_values_from_a_shell(text, value):
    assert parse_assignments([text]) == {text.partition("=")[0]: value}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["imsise=3"], "mean imsize"),
        (["a.ms"], "key=value"),
        (["vis=no.ms", "imagename=a"], "no.ms"),
    ],
)
def test_a_mistake_is_one_line_and_a_failing_status(words, message, capsys):
    assert main(["image", *words]) == 1
    assert message in capsys.readouterr().err


def test_the_command_shows_a_bar_on_a_terminal_and_needs_no_set_up(small_ms, tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    words = [f"vis={small_ms}", "imagename=a", "imsize=32", "cell=2arcsec", "niter=5", "nthreads=1"]
    terminal, line = pty.openpty()
    termios.tcsetwinsize(line, (24, 100))
    command = [sys.executable, "-m", "casa_hyperairi", "image", *words]
    subprocess.run(
        command, cwd=tmp_path, env=environment(home), stdout=line, stderr=line, check=True
    )
    screen = os.read(terminal, 1 << 16).decode(errors="replace")
    os.close(line)
    os.close(terminal)
    assert "5/5" in screen
    assert "SEVERE" not in screen
    assert str(tmp_path / "a.model") in screen
    assert "Iteration 1: flux" in next(tmp_path.glob("casa-*.log")).read_text()
    assert not (home / ".casa").exists()
