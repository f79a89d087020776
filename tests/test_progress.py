"""Progress in a log."""

from itertools import count

from certmpc import console


def test_a_log_gets_the_time_left_from_long_work_alone(monkeypatch, capsys):
    assert list(console.progress(range(6), "solutions")) == list(range(6))
    assert not capsys.readouterr().err
    clock = count(0, 20)
    monkeypatch.setattr(console, "monotonic", lambda: next(clock))
    assert list(console.progress(range(6), "solutions")) == list(range(6))
    assert capsys.readouterr().err.splitlines()[1] == "solutions: 3 of 6, about 01:20 left"
