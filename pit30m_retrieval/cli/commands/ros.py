from typing import Any

from pit30m_retrieval.jobs import ros


def run(config: dict[str, Any]) -> None:
    ros.run(ros.RosJob.parse(config))
