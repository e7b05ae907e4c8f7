"""A task of test_slurm.py: keeps its group open until the file `done` exists, and says who met."""

import json
import os
import time
from pathlib import Path

from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.launch import Hardware, launch
from pit30m_retrieval.distributed.workers import cores_per_rank


def report():
    Path("open").touch()
    while not Path("done").exists():
        time.sleep(0.2)
    place = [os.environ["SLURMD_NODENAME"], int(os.environ["LOCAL_RANK"]), cores_per_rank()]
    places = ranks.gather(place)
    if ranks.rank() == 0:
        Path("places.json").write_text(json.dumps(places))


if __name__ == "__main__":
    launch(report, Hardware(accelerator="cpu", devices=2, num_nodes=2))
