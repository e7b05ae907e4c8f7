"""What the test of a map found."""

from dataclasses import dataclass
from typing import Self

from pit30m_retrieval.datasets.conventions import Conventions


@dataclass(frozen=True)
class MapCheck:
    passed: bool | None  # None where the frames do not tell
    problem: str | None = None  # one line: why it failed, or why it is undecided
    settings: tuple[str, ...] = ()  # those that mend the problem, as on the command line
    pairs: int = 0  # of neighbouring frames, whose motion could be measured
    agreeing: int = 0  # with the poses as they are

    @classmethod
    def mended_by(cls, mend: Conventions, cause: str, pairs: int = 0, agreeing: int = 0) -> Self:
        problem = f"{cause}; add {' '.join(mend.overrides)}"
        return cls(False, problem, tuple(mend.overrides), pairs, agreeing)
