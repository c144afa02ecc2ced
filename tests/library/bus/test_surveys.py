from rtsas.bus.status import End
from rtsas.bus.surveys import Surveys
from rtsas.bus.wire import Envelope


def test_the_next_survey_waits_for_both_ends_and_the_last_is_not_shut_out_for_good(monkeypatch):
    surveys = Surveys(("navigation", "soundings"), 1.0)
    old, new = (Envelope("navigation", 0, None, survey=name) for name in "ab")
    ends = [Envelope(topic, 1, End("end of a"), survey="a") for topic in ("navigation", "soundings")]
    assert (surveys.enter(old), surveys.admits(ends[0]), surveys.admits(ends[0])) == (None, True, False)
    assert (surveys.enter(ends[0]), surveys.is_due(new)) == (None, False)
    surveys.close(surveys.enter(ends[1]))
    monkeypatch.setattr("rtsas.bus.surveys._LATE_S", 1e9)
    assert (surveys.is_due(new), surveys.is_late(old), surveys.admits(ends[1])) == (True, True, False)
    monkeypatch.setattr("rtsas.bus.surveys._LATE_S", 0)
    assert not surveys.is_late(old)
