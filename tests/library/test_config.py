import re
from dataclasses import asdict
from pathlib import Path

import pytest

from rtsas.config import Config, load_config
from rtsas.errors import InputError

EXAMPLE = Path(__file__).parents[2] / "systemd" / "rtsas.toml"


def test_the_example_shows_every_setting_at_its_default():
    assert load_config(EXAMPLE) == Config()
    for table, settings in asdict(Config()).items():
        section = EXAMPLE.read_text().split(f"[{table}]")[1].split("\n[")[0]
        assert set(re.findall(r"^(?:# )?(\w+) = ", section, re.MULTILINE)) == set(settings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_reads_files_as_editors_save_them(tmp_path, encoding, newline):
    path = tmp_path / "c.toml"
    path.write_text('[Matched-Filter]\nTaper = "Hann"\n[output]\ndirectory = "Ålesund"\n', encoding, newline=newline)
    config = load_config(path)
    assert (config.matched_filter.taper, config.output.directory) == ("hann", str(tmp_path / "Ålesund"))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (b"[unwrap]\nmax_trails = 3", "unwrap.max_trails is not a setting; did you mean unwrap.max_trials"),
        (b"[unwrap]\nmax_trials = 0", "unwrap.max_trials is 0; it must be a whole number from 1"),
        (b"[unwrap]\nmax_trials = true", "unwrap.max_trials is True"),
        (b"[bus]\nmax_age_s = nan", "bus.max_age_s is nan"),
        (b"[bus]\ndirectory = 3", "bus.directory is 3"),
        (b"[matched_filter]\ntaper = 'kaiser'", "must be one of none, tukey"),
        (b"bus = 3", "bus must be a table"),
        (b"version = 2", "version is 2"),
        (b"[bus\n", "not valid TOML.*line 1"),
        (b"\n# caf\xe9", "line 2 is not UTF-8"),
    ],
)
def test_faults_are_named(tmp_path, text, complaint):
    (path := tmp_path / "c.toml").write_bytes(text)
    with pytest.raises(InputError, match=f"c.toml: .*{complaint}"):
        load_config(path)
