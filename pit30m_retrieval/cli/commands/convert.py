from typing import Any

from pit30m_retrieval.jobs import convert
from pit30m_retrieval.settings import flatten


def run(config: dict[str, Any]) -> None:
    without_data = {} if dict(flatten(config)).get("data.path") else {"data": None}
    print(convert.run(convert.ConvertJob.parse(config | without_data)))
