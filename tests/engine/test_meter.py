"""What a run says of its progress and its time."""

import logging
import threading
from types import SimpleNamespace

import pytest

from casa_hyperairi import meter, stopwatch


def test_a_long_pass_says_how_long_it_will_take(monkeypatch, caplog):
    clock = iter([0.0, 4.0, 12.0, 13.0])
    monkeypatch.setattr(meter, "time", SimpleNamespace(monotonic=clock.__next__))
    with caplog.at_level(logging.INFO, "casa_hyperairi"), meter.metered("Reading", 8):
        for _ in range(3):
            meter.advance(1)
    meter.advance(1)
    assert caplog.messages == ["Reading: 25% done, and about 36 s to go."]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_is_drawn_only_on_a_terminal(monkeypatch, capsys, terminal):
    monkeypatch.setattr(meter, "SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(meter.sys.stderr, "isatty", lambda: terminal)
    with meter.bars(True), meter.metered("Gridding", 2):
        meter.advance(1)
    assert ("Gridding" in capsys.readouterr().err) == terminal


def test_no_second_is_counted_twice(monkeypatch):
    clock = iter(range(100))
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(perf_counter=clock.__next__))
    watch = stopwatch.Stopwatch()

    def inner():
        with watch("inner"):
            pass

    with watch("outer"):
        thread = threading.Thread(target=inner)
        thread.start()
        thread.join()
    inner()
    assert watch.seconds == {"outer": 3, "inner": 1}
