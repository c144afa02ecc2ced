import numpy as np
import pytest

from rtsas.errors import InputError
from rtsas.water.tide import read_tide

START_S = 1_750_000_000  # 2025-06-15 15:06:40 UTC
SPAN_S = START_S + 0.0, START_S + 100.0


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "tide").write_text(content)
        return read_tide(str(tmp_path / "tide"), SPAN_S)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "time_s,tide_m\n1749999600,1.0\n1750000200,1.6\n",
        "2025-06-15T15:10:00Z,1.6\n2025-06-15T15:00:00Z,1.0\n",
        "2025-06-15 17:00+02:00,1\n2025-06-15 17:05+02:00,\n2025-06-15 17:10+02:00,1.6\n",
        "Date Time, Water Level, Sigma\n2025-06-15 15:00,1.0,0.02\n2025-06-15 15:10,1.6,0.03\n",
        "2025-06-15 17:00 +02:00 1.0\n2025-06-15 17:10 +02:00 1.6\n",
        "time,water temperature,wave height,tide\n2025-06-15 15:00,12,0.3,1\n2025-06-15 15:10,12,0.4,1.6\n",
        "Units: feet\ntime,tide\n---,---\n2025-06-15 15:00,3.28084\n2025-06-15 15:10,5.24934\n",
        "time,tide,unit\n2025-06-15 15:00,10,dm\n2025-06-15 15:10,16,dm\n",
        "--------\n2025/06/15 15:00:00 1.0\n2025/06/15 15:10:00 1.6\n",
        "Pegel Nord\nDatum;Zeit;Höhe (cm)\n15.06.2025;15:00;100,0\n15.06.2025;15:10;160,0\n",
        "time\theight (ft)\n6/15/2025 15:00\t3.28084\n6/15/2025 15:10\t5.24934\n",
    ],
)
def test_tables_as_gauges_write_them(read, content):
    assert read(content).at(np.array(SPAN_S)) == pytest.approx([1.4, 1.5], abs=1e-5)


@pytest.mark.parametrize(("given", "height_m"), [("1.25", 1.25), ("-0,5", -0.5), ("0", 0)])
def test_an_offset(given, height_m):
    assert read_tide(given, SPAN_S).at(np.array(SPAN_S)).tolist() == [height_m] * 2


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("2025-06-15 15:00,1\n2025-06-15 15:07,2\n", "to 2025-06-15 15:07:00 UTC, but the survey"),
        ("05/06/2025 15:00,1\n06/07/2025 15:10,2\n", "line 1: .* could have its day or its month first"),
        ("Time (LST/LDT),Level\n2025-06-15 15:00,1\n2025-06-15 15:10,2\n", "times are local"),
        ("2025-06-15 15:00,1\n2025-06-15 15:10,2\n2025-06-15 15:10,3\n", "line 3 gives a second height"),
        ("2025-06-15 15:00,1\n2025-06-15 25:10,2\n", "line 2: .* is not a time"),
        ("2025-06-15 15:00,1\n2025-06-15 15:10,-999\n", "line 2: the height is -999"),
        ("Zone: UTC+2\ntime,tide\n2025-06-15 15:00,1\n2025-06-15 15:10,2\n", "times are local"),
        ("2025-06-15 15:00,CEST,1\n2025-06-15 15:10,CEST,2\n", "times are local"),
        ("2025-06-15 15:00,1\n2025-06-15 15:05,-99\n2025-06-15 15:10,1\n", "line 2: the height jumps to -99"),
        ("2025-06-15 15:00,1,7\n2025-06-15 15:10,2,8\n", "needs a column of times and one of heights"),
    ],
)
def test_a_doubtful_table_is_refused_by_name(read, content, complaint):
    with pytest.raises(InputError, match="tide: .*" + complaint):
        read(content)


def test_assumptions_are_said(read):
    notes = " ".join(read("2025-06-15 12:00,1\n2025-06-15 18:00,2\n").notes)
    assert ("for UTC" in notes, "across 6.0 hours" in notes) == (True, True)
