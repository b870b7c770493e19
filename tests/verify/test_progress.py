"""The progress bar of `enforce` and `certify`."""

import threading

import pytest

from torch_fl._verify.data import progress


@pytest.fixture
def bar(monkeypatch):
    """A bar that is due at once."""
    monkeypatch.setattr(progress, "_QUIET_FOR", 0)
    return progress.Progress()


def test_each_pass_counts_anew_under_its_label(bar, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0)
    for label in ("first", "second"):
        bar.label = label
        assert list(bar(iter("abc"))) == ["a", "b", "c"]
    bar.close()
    lines = [line.strip() for line in capsys.readouterr().err.split("\r")]
    assert "first: batch 3" in lines  # an iterator tells no length
    assert any(line.startswith("second: batch 1 of 3 [######") for line in lines)


def test_many_short_passes_do_not_flood_a_log(bar, capsys):
    for _ in range(100):
        list(bar(range(5)))
    bar.close()
    assert capsys.readouterr().err.count("batch") == 2  # the first state and the last


def test_it_starts_no_thread(bar):
    threads = set(threading.enumerate())
    list(bar(range(5)))
    assert set(threading.enumerate()) <= threads
    bar.close()
