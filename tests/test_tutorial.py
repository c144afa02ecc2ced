"""Follows docs/tutorial.md as a reader would: its commands and its Python, in order, in one folder."""

import re
import shlex

import numpy as np
import pytest

from support import ROOT, in_process

BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.S | re.M)
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


def run_commands(block, capsys):
    printed = ""
    for line in block.splitlines():
        program, *arguments = shlex.split(line)
        status, stderr = in_process(*arguments)
        assert (program, status) == ("rtsas", 0), stderr
        printed += stderr + capsys.readouterr().out
    return printed


def assert_as_shown(printed, shown):
    """The same words, and numbers within 2% or two in the last digit, which may differ between processors."""
    assert NUMBER.sub(" ", printed).split() == NUMBER.sub(" ", shown).split(), printed
    for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** -len(expected.partition(".")[2])
        assert float(found) == pytest.approx(float(expected), rel=0.02, abs=2.5 * last_digit), printed


@pytest.mark.long
def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    printed = ""
    for language, block in BLOCKS:
        if language == "sh":
            printed = run_commands(block, capsys)
        elif language == "python":
            exec(block, names)
            printed = capsys.readouterr().out
        else:
            assert_as_shown(printed, block)

    # What the prose claims.
    summary = names["summary"]
    assert (summary["pings_in"], summary["pings_sonar"], summary["pings_dropped"]) == (100, 99, 0)
    assert summary["soundings"] > 0.99 * summary["patches"]
    assert np.abs(names["step_error"] / names["sigma"][1:]).max() < 5
    assert 0.92 < np.mean(np.abs(names["depth_error"]) < 2 * names["soundings"]["sigma_down_m"]) < 0.98
    assert np.linalg.norm(names["peak"] - names["target"][:2]) < 0.0125
    assert np.flatnonzero(names["bad"]["source"] == "coast").tolist() == [0, *range(40, 71)]
    report = (tmp_path / "results" / "report.html").read_text("utf-8")
    assert "No tide was given" in report
    assert "No sound-speed profile was given" in report
    for name in ("mosaic.tif", "results/soundings.las", "results/depth.bag"):
        assert (tmp_path / name).stat().st_size > 10_000
