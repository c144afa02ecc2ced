import subprocess
import sys
import weakref
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.kernels import lanes, scalars, vectors
from rtsas.kernels.small_solve import solve
from rtsas.kernels.typed import Floats1D, typed_kernel
from support import TIMEOUT_S, speckle

numbers = st.floats(-50, 50)


def test_lanes_compute_what_numpy_does():
    @numba.njit
    def run(values, table, index, out):
        x = lanes.load(values, 0)
        part = lanes.store_whole(index, 0, lanes.clip(x, 0.0, 30.0))
        results = (
            part,
            *lanes.phasor(x),
            *lanes.neighbours(table, 2, index, 0),
            lanes.times_j(x),
            np.sqrt(abs(x)) / 2.0,
        )
        for n in range(len(results)):
            lanes.store(out, n * lanes.LANES, results[n])

    rng = np.random.default_rng(0)
    values = rng.uniform(-5, 40, 16).astype(np.float32)
    table = speckle(rng, (40,)).astype(np.complex64)
    values[5] = np.nan
    index = np.empty(16, np.int32)
    out = np.empty((9, 16), np.float32)
    run(values, table, index, out)
    part, whole = np.modf(np.clip(np.nan_to_num(values), 0, 30))
    assert index.tolist() == whole.tolist()
    first = table[index + 2]
    second = table[index + 3]
    phasors = np.exp(2j * np.pi * values)
    pairs = (values.reshape(8, 2)[:, ::-1] * [-1, 1]).ravel()
    expected = part, phasors.real, phasors.imag, first.real, first.imag, second.real, second.imag, pairs
    np.testing.assert_allclose(out, [*expected, np.sqrt(abs(values)) / 2], atol=2e-3)


def test_lanes_are_summed_picked_and_transposed_as_numpy_does():
    @numba.njit
    def run(square, out, transposed):
        a = lanes.load(square, 0)
        b = lanes.load(square, 17)
        results = (
            lanes.only(a, 3, 9),
            lanes.where_greater(a, b, a, 7.0),
            *lanes.parts(a, b),
            lanes.totals((a, b, a, a, b, b, b, a, a, a, a, a, b, a, b, a)),
        )
        for n in range(len(results)):
            lanes.store(out, n * lanes.LANES, results[n])
        lanes.transpose((square, 1, 17), (transposed, 0, 16))
        return lanes.total(a)

    square = np.random.default_rng(0).normal(size=(16, 17)).astype(np.float32)
    a, b = square[:2, :16]
    out = np.empty((5, 16), np.float32)
    transposed = np.empty((16, 16), np.float32)
    assert abs(run(square, out, transposed) - a.sum()) < 1e-5
    sums = [{"a": a, "b": b}[each].sum() for each in "abaabbbaaaaababa"]
    expected = a * np.isin(range(16), range(3, 9)), np.where(a > b, a, 7), *np.append(a, b).reshape(16, 2).T, sums
    assert np.abs(out - expected).max() < 1e-5
    assert np.array_equal(transposed, square[:, 1:].T)


@given(st.lists(numbers | st.sampled_from([0.0, 1.0]), min_size=1), numbers)
def test_scalars_equal_numpy(values, x):
    values, known_at = np.array(values), np.unique(np.round(values, 3))
    assert scalars.median(values) == np.median(values)
    assert abs(scalars.exp_j(x) - np.exp(1j * x)) < 1e-12
    assert abs(scalars.interpolated(x, known_at, np.sin(known_at)) - np.interp(x, known_at, np.sin(known_at))) < 1e-12


@given(st.lists(numbers | st.just(np.nan)))
def test_a_median_among_nans_is_found_or_is_nan(values):
    found = scalars.median(np.array(values, float))
    assert np.isnan(found) or np.nanmin(values) <= found <= np.nanmax(values)


def test_vectors_equal_numpy():
    @numba.njit
    def run(table, out):
        a = vectors.row(table, 0)
        b = vectors.row(table, 1)
        vectors.put(out, 0, vectors.cross(a, b) * vectors.dot(a, b) - (a + b) * vectors.norm(a))
        return vectors.quadratic(table, b)

    a, b, _ = (table := np.random.default_rng(0).normal(size=(3, 3)))
    out = np.empty((1, 3))
    assert abs(run(table, out) - b @ table @ b) < 1e-12
    assert np.abs(out - (np.cross(a, b) * (a @ b) - (a + b) * np.linalg.norm(a))).max() < 1e-12


@given(st.integers(1, 6), st.integers(0, 99))
def test_a_small_system_is_solved_unless_it_is_singular(size, seed):
    system = np.random.default_rng(seed).normal(size=(size, size + 1))
    system[0, 0] *= size == 1  # which needs a pivot
    expected = np.linalg.solve(system[:, :-1], system[:, -1])
    twice = np.array([[1.0, 2, 3], [1, 2, 4]])
    assert (solve(system), solve(twice)) == (True, False)
    assert np.abs(system[:, -1] - expected).max() < 1e-8


class Samples(NamedTuple):
    values: Floats1D
    gain: float


def test_a_typed_kernel_takes_a_named_tuple_with_any_strides_but_no_other_types():
    @typed_kernel
    def total(samples: Samples) -> float:
        return samples.values.sum() * samples.gain

    @numba.njit
    def from_a_kernel(values):
        return total(Samples(values, 2))

    values = np.arange(6.0)
    assert total(Samples(values, 2.0)) == from_a_kernel(values) == 30
    assert total(Samples(values[::2], 2)) == 12
    for wrong in Samples(values.astype(np.float32), 2.0), Samples(values[None], 2.0), (values, 2.0):
        with pytest.raises(TypeError, match="No matching definition"):
            total(wrong)


def test_a_typed_kernel_returns_a_named_tuple_and_keeps_no_reference_to_it():
    @typed_kernel
    def doubled(values: Floats1D) -> Samples:
        return Samples(2 * values, 2)

    result = doubled(np.ones(2))
    assert (type(result), result.values.tolist(), result.gain) == (Samples, [2, 2], 2.0)
    references = sys.getrefcount(Samples)
    arrays = [weakref.ref(doubled(np.ones(2)).values) for _ in range(100)]
    assert sys.getrefcount(Samples) == references
    assert all(array() is None for array in arrays)


@pytest.mark.long
def test_the_cache_notices_a_change_in_another_file(tmp_path):
    """The modules are named as the package's own are, since only those are followed."""
    (tmp_path / "outer.py").write_text(
        "from rtsas.kernels.jit import kernel\nfrom rtsas.inner import GAIN, part\n"
        "@kernel('f8(f8)')\ndef whole(x):\n    return part(x) * GAIN\n"
    )
    script = f"import rtsas; rtsas.__path__.append({str(tmp_path)!r}); from rtsas.outer import whole"
    script += "; print(whole(1.0), whole.stats.cache_hits.total())"

    def run(gain, more):
        inner = (
            f"from rtsas.kernels.jit import kernel\nGAIN = {gain}\n"
            f"@kernel('f8(f8)')\ndef part(x):\n    return x + {more}\n"
        )
        (tmp_path / "inner.py").write_text(inner)
        command = [sys.executable, "-B", "-c", script]
        return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_S, check=True).stdout.split()

    assert [run(2, 1), run(2, 1), run(2, 4)] == [["4.0", "0"], ["4.0", "1"], ["10.0", "0"]]
    (tmp_path / "outer.py").write_text((tmp_path / "outer.py").read_text().replace("* GAIN", "* GAIN + 0.5"))
    assert run(2, 4) == ["10.5", "0"]  # compiled anew, with a part that came from the cache


def test_a_cache_that_names_a_class_which_has_gone_is_compiled_again(tmp_path):
    """As after an upgrade that renames a kernel's NamedTuple."""
    script = f"import rtsas; rtsas.__path__.append({str(tmp_path)!r}); import rtsas.outer"
    for name in "Before", "After":
        (tmp_path / "outer.py").write_text(
            "from typing import NamedTuple\nfrom rtsas.kernels.typed import typed_kernel\n"
            f"class {name}(NamedTuple):\n    x: float\n"
            f"@typed_kernel\ndef double(given: {name}) -> float:\n    return 2 * given.x\n"
            f"print(double({name}(1.5)))"
        )
        assert subprocess.check_output([sys.executable, "-B", "-c", script], text=True, timeout=TIMEOUT_S) == "3.0\n"
