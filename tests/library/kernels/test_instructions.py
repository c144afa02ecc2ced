"""The hot loops are made of vector instructions on the processor at hand."""

import re

import pytest

from rtsas.bathymetry import beams, estimators
from rtsas.geometry import travel_time_residuals
from rtsas.imaging import direct, factorised
from rtsas.navigation.delay import windows
from rtsas.navigation.unwrap import ransac
from rtsas.signal import correlate, elements, overlap_save, regrid

HOT = (
    overlap_save._radix4_pass,
    overlap_save._filter,
    elements._neighbour_coherence,
    travel_time_residuals,
    regrid.regrid,
    windows._quiet_edges,
    correlate.correlate,
    correlate.energies,
    correlate.find_peak,
    ransac._best_model,
    beams.mean_of_elements,
    estimators._search_dilation,
    direct.add_elements,
    factorised.add_beams,
)
#: Arithmetic on many values and on one, as x86 and ARM spell them.
VECTOR = r"\tv?(add|sub|mul|fn?m\w+)p[sd]\s|\tf(add|sub|mul|ml[as])\s+[vz]\d"
SCALAR = r"\tv?(add|sub|mul|fn?m\w+)s[sd]\s|\tfn?(add|sub|mul|madd|msub)\s+[sd]\d"


def inner_loops(assembly):
    lines = assembly.splitlines()
    labels = {line.split(":")[0]: n for n, line in enumerate(lines) if line.startswith(".LBB")}
    jumps = ((re.search(r"\s(\.LBB\w+)", line), n) for n, line in enumerate(lines))
    loops = [(labels[jump[1]], n) for jump, n in jumps if jump and labels[jump[1]] < n]
    return ["\n".join(lines[a:b]) for a, b in loops if not any(a <= c and d < b for c, d in loops)]


@pytest.mark.long
@pytest.mark.parametrize("kernel", HOT, ids=lambda each: each.__name__)
def test_a_hot_kernel_has_an_inner_loop_of_vector_arithmetic(kernel):
    """numba shows no assembly for a kernel from its cache, so that is made again from the optimised code."""
    (library,) = (each.library for each in kernel.overloads.values())
    loops = inner_loops(library.codegen._tm.emit_assembly(library._get_module_for_linking().clone()))
    assert any(len(re.findall(VECTOR, loop)) >= max(3, 4 * len(re.findall(SCALAR, loop))) for loop in loops)
