"""The line that says what the command is working on."""

import os
import time
import warnings
from contextlib import redirect_stderr

import pytest

from egpjax import _cli
from egpjax._progress import progress_bar, status
from egpjax.analysis._threads import meanwhile
from tests.terminal import Terminal


def test_each_activity_replaces_the_last_and_nothing_is_left():
    with redirect_stderr(Terminal()) as terminal:
        with status("predicting failure"):
            with status("short"):
                assert terminal.screen() == ["egpjax: short"]
            assert terminal.screen() == ["egpjax: predicting failure"]
        assert terminal.screen() == [""]
        assert terminal.getvalue().endswith("\r")


def test_the_line_does_not_wrap_in_a_narrow_window(monkeypatch):
    monkeypatch.setattr(Terminal, "fileno", lambda self: 2)
    monkeypatch.setattr(os, "get_terminal_size", lambda _: os.terminal_size((12, 24)))
    with redirect_stderr(Terminal()) as terminal, status("plotting"):
        assert terminal.screen() == ["egpjax: plo"]
    assert max(map(len, terminal.getvalue().split("\r"))) == 11


def test_a_bar_extends_the_line_and_gives_it_back():
    activity = "doing something whose name is longer than a bar with no total"
    with redirect_stderr(Terminal()) as terminal, status(activity):
        with progress_bar("fitting", None, True):
            assert terminal.screen() == [f"egpjax: {activity}: 0it [00:00, ?it/s]"]
        assert terminal.screen() == [f"egpjax: {activity}"]


def test_notes_and_errors_get_clean_rows(monkeypatch):
    def job(options):
        with status("fitting the standard process"):
            with progress_bar("fitting", None, True):
                warnings.warn("Odd.", stacklevel=1)
                assert terminal.screen()[1:] == ["egpjax: fitting the standard process"]
            raise ValueError("Bad.")

    monkeypatch.setattr(_cli, "_run", job)
    with redirect_stderr(Terminal()) as terminal:
        assert _cli.main([]) == 1
    assert terminal.screen() == ["egpjax: note: Odd.", "egpjax: error: Bad.", ""]


def test_the_command_says_that_it_is_reading(tmp_path):
    with redirect_stderr(Terminal()) as terminal:
        assert _cli.main([str(tmp_path / "absent.csv")]) == 1
    assert "egpjax: reading the file" in terminal.getvalue()
    assert terminal.screen()[0].startswith("egpjax: error: ")


def test_an_interruption_erases_the_line():
    with (
        redirect_stderr(Terminal()) as terminal,
        pytest.raises(KeyboardInterrupt),
        status("plotting"),
    ):
        raise KeyboardInterrupt
    assert terminal.screen() == [""]


def test_nothing_is_written_to_a_pipe(capsys):
    with status("plotting"), progress_bar("fitting", None, None):
        pass
    assert capsys.readouterr() == ("", "")


def test_an_interrupt_stops_the_second_thread():
    def long_fit():
        with progress_bar("fitting", None, False) as advance:
            for _ in range(3000):
                advance(1)
                time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), meanwhile(long_fit) as job:
        raise KeyboardInterrupt
    assert isinstance(job.exception(), KeyboardInterrupt)
