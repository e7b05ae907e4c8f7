"""Opening ROS 1 and 2 bags, and finding those that are pieces of one recording."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pit30m_retrieval.datasets.common.folders import list_files, walk
from pit30m_retrieval.errors import UserError, import_extra
from pit30m_retrieval.frames.storage.access import error_reason

SUFFIXES = (".bag", ".mcap", ".db3")

# `rosbag record --split` numbers its pieces, and may put the time of each before the number.
_PIECE = re.compile(r"(?P<name>.*?)(?P<time>_?\d{4}(-\d\d){5})?_(?P<number>\d+)")
_MAX_PAUSE_S = 5.0  # between two pieces, where the recorder writes its index
# Before Iron, ROS 2 bags do not define their message types.
_LIVOX_TYPES = {
    "CustomPoint": "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\n"
    "uint8 reflectivity\nuint8 tag\nuint8 line",
    "CustomMsg": "std_msgs/Header header\nuint64 timebase\nuint32 point_num\n"
    "uint8 lidar_id\nuint8[3] rsvd\nCustomPoint[] points",
}


def find_bags(root: Path) -> list[Path]:
    if root.is_file():
        return [root] if root.suffix in SUFFIXES else []
    bags = []
    for folder in walk(root, lambda _: True, nested=True):
        files = list_files(folder, (*SUFFIXES, ".db3.zstd", ".mcap.zstd"))
        if files and (folder / "metadata.yaml").exists():
            bags.append(folder)
        else:
            bags += [folder / name for name in files if (folder / name).is_file()]
    return bags


def recordings_of(bags: Sequence[Path]) -> list[list[Path]]:
    """Each recording's pieces: their numbers count up, and each starts as the last one ends."""
    recordings: list[list[Path]] = []
    for bag in bags:
        if recordings and _continues(recordings[-1][-1], bag):
            recordings[-1].append(bag)
        else:
            recordings.append([bag])
    return recordings


def earlier_pieces(bag: Path) -> list[Path]:
    """Those beside a piece that was given alone."""
    if not _PIECE.fullmatch(bag.stem):
        return []
    beside = [bag.parent / name for name in list_files(bag.parent, [bag.suffix])]
    pieces = [bag]
    for other in reversed(beside[: beside.index(bag)] if bag in beside else []):
        if not _continues(other, pieces[0]):
            break
        pieces.insert(0, other)
    return pieces[:-1]


def joined_name(first_piece: Path) -> str:
    piece = _PIECE.fullmatch(first_piece.stem)
    assert piece is not None
    return piece["name"] + (piece["time"] or "")


def _continues(earlier: Path, later: Path) -> bool:
    first, second = _PIECE.fullmatch(earlier.stem), _PIECE.fullmatch(later.stem)
    if not (first and second and earlier.parent == later.parent and later.is_file()):
        return False
    if first["name"] != second["name"] or int(first["number"]) + 1 != int(second["number"]):
        return False
    try:
        with opened(earlier) as one, opened(later) as other:
            pause_ns, length_ns = other.start_time - one.end_time, one.end_time - one.start_time
    except UserError:
        return False  # named if it is read
    # Simulations all start at one time, so they overlap by their whole length.
    return bool(abs(pause_ns) <= _MAX_PAUSE_S * 1e9 and pause_ns > -length_ns / 2)


@contextmanager
def opened(bag: Path) -> Iterator[Any]:
    version = import_extra("rosbags.rosbag1" if _is_ros1(bag) else "rosbags.rosbag2", "rosbags")
    try:
        with version.Reader(bag) as reader:
            yield reader
    except Exception as error:  # each storage and compression format has error types of its own
        raise UserError(f"cannot read the bag {bag}: {error_reason(error)}") from error


def messages(bag: Path, reader: Any, topics: Sequence[str]) -> Iterator[tuple[str, int, Any]]:
    """Topic, time of recording, and message. The other topics' types need not be known."""
    if not (connections := [each for each in reader.connections if each.topic in topics]):
        return
    typesys, is_ros1 = import_extra("rosbags.typesys", "rosbags"), _is_ros1(bag)
    store = typesys.get_typestore(typesys.Stores.EMPTY if is_ros1 else typesys.Stores.ROS2_HUMBLE)
    for connection in connections:
        package, _, name = connection.msgtype.rpartition("/")
        if connection.msgtype in store.types:
            continue
        texts = (
            _LIVOX_TYPES if name == "CustomMsg" and not is_ros1 else {name: connection.msgdef.data}
        )
        for part, text in texts.items():
            store.register(typesys.get_types_from_msg(text, f"{package}/{part}"))
    decode = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr
    for connection, received_ns, raw in reader.messages(connections):
        yield connection.topic, received_ns, decode(raw, connection.msgtype)


def _is_ros1(bag: Path) -> bool:
    return bag.suffix == ".bag" and not bag.is_dir()
