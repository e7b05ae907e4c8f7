"""What a map's own test found, which decides whether its answers may be accepted."""

import json

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.errors import UserError

MAP_CHECK_FILE = "map-check.json"


def map_problem(database: Database) -> str | None:
    """Why the map failed its test. None if it passed, or could not be tested."""
    path = database.attachment(MAP_CHECK_FILE)
    if path is None:
        return None
    try:
        check = json.loads(path.read_text(encoding="utf-8"))
        failed = check["passed"] is False
    except (OSError, ValueError, TypeError, KeyError):
        raise UserError(f"{path} is damaged; export the map again") from None
    return str(check.get("problem") or "the map failed its own test") if failed else None
