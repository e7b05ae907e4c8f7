"""Run the commands of docs/results.md as they stand there, section by section.

    python benchmarks/rerun.py DATA [SECTION ...] [--list]

A SECTION is any part of a heading, and takes its subsections along. The commands run in one folder,
where `DATA` and `benchmarks` are links, and each section's output is also kept there as a log.
"""

import argparse
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
_NOT_RESULTS = ("benchmarks/make_tables.py", "benchmarks/rerun.py")


def commands_of(page: str) -> Iterator[tuple[list[str], str]]:
    """Each line of an indented or `sh` code block, with the headings above it."""
    headings, fence, previous = [], None, ""
    for line in re.sub(r" *\\\n *", " ", page).splitlines():
        if line.startswith("```"):
            fence = line[3:] if fence is None else None
        elif fence is None and (heading := re.match(r"(#+) (.+)", line)):
            headings = [*headings[: len(heading[1]) - 1], heading[2]]
        elif fence in ("sh", "bash") or (fence is None and not previous and line[:4] == "    "):
            is_command = (command := line.strip()) and not command.startswith("#")
            if is_command and not any(name in command for name in _NOT_RESULTS):
                yield headings, command
            continue
        previous = "" if line.startswith("#") else line.strip()


def for_shell(command: str) -> str:
    """The page leaves out the program's name before a verb such as `eval`."""
    is_verb = command.split()[0] not in ("python", "pytest", "unshare", "pit30m-retrieval")
    return f"pit30m-retrieval {command}" if is_verb else command


def run(command: str, folder: Path, log: Path) -> bool:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    settings = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}
    with (
        log.open("a") as file,
        subprocess.Popen(["bash", "-c", command], stdout=subprocess.PIPE, **settings) as process,
    ):
        for stream in (file, sys.stdout):
            print(f"\n$ {command}", file=stream, flush=True)
        for line in process.stdout:
            for stream in (file, sys.stdout):
                print(line, end="", file=stream, flush=True)
    return process.returncode == 0


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that make_tables.py filled")
    parser.add_argument("sections", nargs="*", help="by default all, which takes many hours")
    parser.add_argument("--list", action="store_true", help="print the commands, and run none")
    parser.add_argument("--folder", type=Path, default=Path("outputs/rerun"))
    parser.add_argument("--page", type=Path, default=REPOSITORY / "docs/results.md")
    options = parser.parse_intermixed_args(arguments)
    found = list(commands_of(options.page.read_text("utf-8")))
    wanted = set()
    for part in options.sections or [""]:
        if not (own := {h[-1] for h, _ in found if part.lower() in "\n".join(h).lower()}):
            parser.error(f"no heading with commands holds {part!r}; --list shows them")
        wanted |= own
    chosen = [(h[-1], for_shell(command)) for h, command in found if h[-1] in wanted]
    if options.list:
        print(*(f"{heading}: {command}" for heading, command in chosen), sep="\n")
        return 0
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder; make it with benchmarks/make_tables.py")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name, target in ("DATA", options.data), ("benchmarks", REPOSITORY / "benchmarks"):
        if (link := options.folder / name).is_symlink():
            link.unlink()
        link.symlink_to(target.resolve())
    failed = []
    for heading, command in chosen:
        log = options.folder / f"{re.sub(r'[^a-z0-9]+', '-', heading.lower())}.log"
        if not run(command, options.folder, log):
            failed.append(command)
    print(f"\n{len(chosen)} commands ran, and {len(failed)} failed", *failed, sep="\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
