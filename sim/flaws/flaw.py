"""What every flaw is: a frozen table of settings, with a hook for each place where it can act."""

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats
from rtsas.messages import Input
from rtsas.sonar import Head

from ..rigs import Rig
from ..sensors import SensorErrors

if TYPE_CHECKING:
    from ..scenario import Simulation


@dataclass(frozen=True)
class Flaw:
    """A flaw keeps no state, so it does the same to samples that come in a batch or one by one.

    Times are the true ones, from the first ping. `time_s` (K,) has one for each of a message's samples.
    """

    def check(self, rig: Rig) -> None:
        """Raises InputError, in words that start with the key, if it does not suit that sonar."""

    def sensor_errors(self, errors: SensorErrors) -> SensorErrors:
        return errors

    def mounted(self, simulation: "Simulation", head: Head) -> Head:
        """The head as it was built."""
        return head

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        """What becomes of the (rows, elements, samples) echoes, in which the seafloor's rms is one."""
        return heard

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        """What becomes of a ping or of a sensor's samples."""
        return message

    def loses(self, message: Input, time_s: Floats) -> Flags:
        """(K,) the samples that never arrive."""
        return np.zeros(len(time_s), bool)

    def _rng(self, *keys: float) -> np.random.Generator:
        """Draws that depend on the kind of flaw and on these keys alone, each taken to a millionth."""
        kind = zlib.crc32(type(self).__name__.encode())
        return np.random.default_rng([kind, *(round(key * 1e6) % 2**64 for key in keys)])

    def _run_rng(self, simulation: "Simulation", *keys: float) -> np.random.Generator:
        """Draws that also change with the scenario's seed, and from one pass to the next."""
        return self._rng(simulation.scenario.seed, simulation.scenario.repeat, *keys)
