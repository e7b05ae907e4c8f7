from typing import Any

from pit30m_retrieval.jobs import convert


def run(config: dict[str, Any]) -> None:
    without_data = {} if config["data"].get("path") else {"data": None}
    print(convert.run(convert.ConvertJob.parse(config | without_data)))
