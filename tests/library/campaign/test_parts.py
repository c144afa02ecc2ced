"""Names, stamps, and what a worker is asked before it gets work."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.campaign.cluster import scheduler_address
from rtsas.campaign.files import stamp
from rtsas.campaign.task import obstacle
from rtsas.errors import InputError
from rtsas.products.survey_names import distinct, line_names

PARTS = st.sampled_from(["a", "A", "a-a", "..", ".a", "é" * 100, "depth.tif", "\x1b", "\udcff"])
PATHS = st.lists(PARTS, min_size=1, max_size=7).map(lambda parts: Path("/nowhere", *parts[:-1], parts[-1] + ".h5"))


@given(st.lists(PATHS, unique=True, max_size=12), st.lists(PARTS, max_size=2))
def test_every_line_gets_a_plain_name_of_its_own(paths, taken):
    names = line_names(paths, taken)
    folded = {name.casefold() for name in names}
    assert len(folded) == len(paths)
    assert not folded & {"depth.tif", *(name.casefold() for name in taken)}
    assert all(name.isprintable() and name[0] != "." and len(name.encode()) < 255 for name in names)


def test_only_files_of_one_name_take_their_folders_names():
    paths = [Path("/d/mon/line.h5"), Path("/d/tue/line.h5"), Path("/d/tue/other.mcap")]
    assert line_names(paths, []) == ["mon-line", "tue-line", "other"]


def test_a_file_counts_once_by_whatever_link(tmp_path):
    (first := tmp_path / "a.h5").touch()
    (link := tmp_path / "b.h5").symlink_to(first)
    notes = []
    assert distinct([first, link, tmp_path / "c.h5", first], SimpleNamespace(warn=notes.append)) == [
        first,
        tmp_path / "c.h5",
    ]
    assert [note.count("a.h5") for note in notes if "given twice" in note] == [1, 1]


def test_a_stamp_follows_the_content_and_not_the_place(tmp_path):
    (path := tmp_path / "1.mcap").write_bytes(bytes(300_000))
    before, of_folder, status = stamp(path), stamp(tmp_path), path.stat()
    (tmp_path / "moved").mkdir()
    path = path.rename(tmp_path / "moved" / path.name)
    assert stamp(path) == before
    assert stamp(path.parent) == of_folder != stamp(tmp_path)
    os.utime(path, ns=(0, status.st_mtime_ns + 1_000_000_000))
    assert stamp(path) != before
    path.write_bytes(bytes(299_999) + b"x")
    os.utime(path, ns=(0, status.st_mtime_ns))
    assert stamp(path) != before
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        stamp(tmp_path / "pipe")


def test_a_worker_says_what_it_lacks(tmp_path):
    assert obstacle(str(tmp_path), [__file__], ["numpy"]) == ""
    assert "lacks no_such_module" in obstacle(str(tmp_path), [], ["no_such_module"])
    assert f"cannot see {tmp_path / 'out'};" in obstacle(str(tmp_path / "out" / "work" / "run"), [], [])
    assert f"cannot see {tmp_path / 'a.h5'};" in obstacle(str(tmp_path), [str(tmp_path / "a.h5")], [])


def test_a_schedulers_address_needs_a_host_and_a_port():
    assert scheduler_address("head-1:8786") == "tcp://head-1:8786"
    assert scheduler_address("TLS://[::1]:8786/") == "tls://[::1]:8786"
    for text in ("", "head", "http://head:8787", "tcp://head:0", "tcp://:8786"):
        with pytest.raises(InputError, match="must be tcp://HOST:PORT"):
            scheduler_address(text)
