from typing import Any

from pit30m_retrieval.jobs import export


def run(config: dict[str, Any]) -> None:
    job = export.ExportJob.from_config(config)
    if (exported := export.run(job)) is None:
        return
    if (database := exported.database) is None:
        print(f"Shard {job.shard} is done; the last of the {job.shards} to end stores the map")
        return
    if job.database:
        print(f"{job.database} holds the geometry of its {len(database)} frames")
    if exported.added:
        total = f", which now holds {len(database)}" if job.append else ""
        print(f"Stored {exported.added} frames of {database.dim} values in {job.output_dir}{total}")
    if exported.unreadable:
        print(f"{exported.unreadable} map frames could not be read, and were left out")
    if job.verify:
        print(f"Every file in {database.path} matches its checksum ({len(database)} frames)")
    for record in database.indexes:
        print(f"Global search uses {record}")
