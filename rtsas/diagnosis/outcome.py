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
    doubt: float = 0.0  # the weight of what it assumes, besides its mistakes

    def then(self, later: "Outcome") -> "Outcome":
        mistakes = self.mistakes + later.mistakes
        return Outcome(later.installation, mistakes, self.unshown + later.unshown, self.doubt + later.doubt)

    @property
    def weight(self) -> float:
        return self.doubt + sum(mistake.weight for mistake in self.mistakes)
