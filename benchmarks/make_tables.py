"""Make the frame tables of docs/results.md from clones of their public sources.

    python benchmarks/make_tables.py CLONES DATA [SET ...]

It downloads nothing. For each source that the folder CLONES lacks, it prints the git command.
"""

import argparse
import csv
import shlex
import shutil
import sys
from functools import partial
from pathlib import Path

import sources

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.files import write_aside

# Each set's repository on GitHub, its commit, and the function for each of its tables.
SETS = {
    "kitti_bev": (
        "zjuluolun/BEVPlace",
        "56483fd9",
        {number: partial(sources.kitti_bev, number) for number in ("00", "05", "06")},
    ),
    "kitti_camera": ("niconielsen32/ComputerVision", "37b279fa", {"frames": sources.kitti_camera}),
    "kitchen": ("andyzeng/tsdf-fusion-python", "3f22a940", {"frames": sources.kitchen}),
    "nclt_scans": (
        "liyongliang999/slam_in_autonomous_driving_change",
        "ac050a75",
        {"frames": sources.nclt},
    ),
    "livox_courtyard": (
        "daxuanzi515/Fast-LIO2_SC-SLAM",
        "d1990f80",
        {"frames": sources.livox_courtyard},
    ),
    "livox_room": ("daxuanzi515/Fast-LIO2_SC-SLAM", "d1990f80", {"frames": sources.livox_room}),
    "laser_2d": (
        "acschaefer/ple",
        "cfcb5a7f",
        {
            "offices": partial(sources.laser, "intel", "offices"),
            "corridors": partial(sources.laser, "infinite-corridor", "corridors"),
        },
    ),
    "london": ("BurritoZz/FIR", "65b0372b", {"frames": sources.london}),
    "gardens_point": (
        "sepidehhosseinzadeh/Visual-Place-Recognition",
        "523fddd1",
        {"frames": sources.gardens_point},
    ),
    "nordland": ("TimQuelch/seqslam", "38311ace", {"frames": sources.nordland}),
    "trajectories": ("MichaelGrupp/evo", "26d0953d", {}),
}


def write_rows(rows: list[dict], path: Path) -> None:
    with write_aside(path) as aside, aside.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    print(f"{path}: {len(rows):,} frames")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("clones", type=Path, help="the folder that holds the clones")
    parser.add_argument("data", type=Path, help="where the tables and their frames go")
    parser.add_argument("sets", nargs="*", help=f"by default all of: {', '.join(SETS)}")
    options = parser.parse_args(arguments)
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"there is no set {unknown.pop()}; choose from {', '.join(SETS)}")
    commands, failed = [], False
    for name in options.sets or SETS:
        repository, commit, tables = SETS[name]
        clone, out = options.clones / repository.partition("/")[2], options.data / name
        checkout = shlex.join(["git", "-C", str(clone), "checkout", commit])
        if not clone.is_dir():
            url = f"https://github.com/{repository}"
            commands.append(f"git clone {url} {shlex.quote(str(clone))} && {checkout}")
            continue
        try:
            if name == "trajectories":  # evo's example files are used as they are
                shutil.copytree(clone / "test/data", out, dirs_exist_ok=True)
            for table, rows_of in tables.items():
                write_rows(list(rows_of(clone, out)), out / f"{table}.csv")
        except (OSError, UserError) as error:
            print(f"{name}: {error}; is the clone at its commit? ({checkout})", file=sys.stderr)
            failed = True
    if commands:
        print("# Clone these, then run this again:", *dict.fromkeys(commands), sep="\n")
    return int(failed or bool(commands))


if __name__ == "__main__":
    sys.exit(main())
