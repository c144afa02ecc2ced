"""What one part of the diagnosis concludes."""

from dataclasses import dataclass
from typing import NamedTuple

from rtsas.installation import Installation


class Mistake(NamedTuple):
    what: str
    evidence: str
    weight: float = 1.0  # how unlikely it is, in ordinary mistakes


@dataclass(frozen=True)
class Outcome:
    installation: Installation  # with the mistakes mended
    mistakes: tuple[Mistake, ...] = ()
    unshown: tuple[str, ...] = ()  # what this stretch cannot show, and what would

    def then(self, later: "Outcome") -> "Outcome":
        return Outcome(later.installation, self.mistakes + later.mistakes, self.unshown + later.unshown)

    @property
    def weight(self) -> float:
        return sum(mistake.weight for mistake in self.mistakes)
