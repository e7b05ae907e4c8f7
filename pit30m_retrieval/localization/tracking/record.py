"""Noticing that a drive has left the map, by how its frames did while it was on it."""

from dataclasses import dataclass

# Between Gardens Point, where under half of the frames are sure alone, and KITTI, where most are.
_MOSTLY, _UNSURE_RUN, _PRIOR_FRAMES = 0.6, 3, 5


@dataclass
class DriveRecord:
    accepted: int = 0
    accepted_alone: int = 0  # without help from the past
    unsure_run: int = 0

    def expects_better(self) -> bool:
        """Whether one more unsure frame makes a run that this drive would not have on the map.

        Off the map, like streets give a run of weak matches that the past would add up.
        """
        mostly_sure = self.accepted_alone > _MOSTLY * (self.accepted + _PRIOR_FRAMES)
        return mostly_sure and self.unsure_run + 1 >= _UNSURE_RUN

    def add(self, alone: bool, tracked: bool) -> None:
        self.accepted += tracked
        self.accepted_alone += tracked and alone
        self.unsure_run = 0 if alone else self.unsure_run + 1
