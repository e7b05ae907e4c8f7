"""The one evaluation: localize a benchmark's queries against its map, and score the answers."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import NonNegativeInt, model_validator

from pit30m_retrieval.database.search.index_building import EXACT
from pit30m_retrieval.distributed import ranks
from pit30m_retrieval.distributed.sharing import on_first_rank
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.evaluation.metrics import MetricSettings
from pit30m_retrieval.evaluation.radius_sweep import RadiusSweep
from pit30m_retrieval.evaluation.run_pairs import (
    evaluate_run_pairs,
    has_run_pairs,
    run_pair_frames,
)
from pit30m_retrieval.evaluation.scoring import (
    METRICS_FORMAT_VERSION,
    Evaluation,
    Scores,
    encoder_record,
    score,
)
from pit30m_retrieval.frames.splits import benchmark_frames
from pit30m_retrieval.frames.table import FrameTable
from pit30m_retrieval.localization.drives import Answers, localize_drives
from pit30m_retrieval.localization.localizer import (
    Embedded,
    Localizer,
    require_gps,
    require_same_coordinates,
)
from pit30m_retrieval.localization.refinement.choice import check_refinement
from pit30m_retrieval.localization.retrieval import SearchSettings
from pit30m_retrieval.localization.settings import LocalizingSettings
from pit30m_retrieval.mapping.adaptation.storing import is_adapted
from pit30m_retrieval.mapping.encoders import Checkpoint, load_or_fit_encoder
from pit30m_retrieval.mapping.reducing import as_in_map
from pit30m_retrieval.mapping.temporary import MapForm, MapRecipe, TemporaryMaps
from pit30m_retrieval.models.encoder import Encoder
from pit30m_retrieval.settings import FROM_CONF, OneOrMore, require_one_of


class EvalSettings(LocalizingSettings, MapForm, conf="eval"):
    checkpoint: Annotated[tuple[Checkpoint, ...], OneOrMore] = ()  # several are fused
    model: dict[str, Any] | None = None
    seed: NonNegativeInt = FROM_CONF
    adapt: bool = FROM_CONF
    check_map: bool = FROM_CONF
    metrics: MetricSettings = MetricSettings()
    protocol: Literal["auto", "map", "run_pairs"] = FROM_CONF

    @property
    def is_plain_retrieval(self) -> bool:
        extras = self.database or self.checkpoint[1:] or self.track.enabled or self.adapt
        return (
            not (extras or self.dim)
            and self.refine["method"] == "none"
            and self.search.mode == "global"
        )

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        require_one_of(self, "checkpoint", "model", "database")
        if self.descriptors and not self.database:
            raise ValueError(
                "descriptors= needs database=; make that with `export descriptors=...`"
            )
        usual = MapForm()
        for given, setting in (
            (self.adapt, "adapt=true"),
            (self.dtype != usual.dtype, f"dtype={self.dtype}"),
            (self.dim, f"dim={self.dim}"),
            (self.index not in (usual.index, EXACT), f"index={self.index}"),
        ):
            if given and self.database:
                raise ValueError(
                    f"a stored map stays as it is; give {setting} to `export`, not here"
                )
        if self.protocol == "run_pairs" and not self.is_plain_retrieval:
            raise ValueError(
                "protocol=run_pairs scores one encoder's global retrieval; "
                "leave out database, search, refine, track, adapt and dim, or use protocol=map"
            )
        return self

    def make_encoders(self, map_frames: FrameTable) -> list[Encoder]:
        how = (self.loader, self.trainer.device, self.seed, self.trust_code)
        return [
            load_or_fit_encoder(checkpoint, self.model, map_frames, *how)
            for checkpoint in self.checkpoint or [None]
        ]


def evaluate(settings: EvalSettings, maps: TemporaryMaps | None = None) -> Scores | None:
    """All ranks call this, and the first gets the result.

    `maps` says where a map is exported to and the work is saved, and lets several evaluations
    share them.
    """
    if maps is None:
        with TemporaryMaps() as maps:
            return evaluate(settings, maps)
    if settings.database:
        localizers, queries, embedded = settings.open_maps(exact=settings.index == EXACT)
        check_benchmark(queries, settings.search, settings.metrics)
        require_same_coordinates(queries, localizers[0].database)
        return _localize_and_score(localizers, queries, settings, maps, embedded)
    table = settings.data.read()
    usual = settings.is_plain_retrieval and has_run_pairs(table, settings.data.split)
    if settings.protocol == "run_pairs" or (settings.protocol == "auto" and usual):
        return _compare_runs(table, settings)
    return _against_table(table, settings, maps)


def check_benchmark(queries: FrameTable, search: SearchSettings, settings: MetricSettings) -> None:
    """Refuse now what would otherwise fail after the whole map is embedded."""
    require_gps(queries, search)
    if not np.isfinite(queries.xy).all(axis=1).any():
        raise UserError(
            f"the queries of {queries.source} have no positions to be scored against; "
            "add x and y, or use `export` and `localize`"
        )
    if (deepest := max(settings.recall_at, default=1)) > search.candidates:
        raise UserError(f"recall@{deepest} needs search.candidates={deepest} or more")


def _against_table(
    table: FrameTable, settings: EvalSettings, maps: TemporaryMaps
) -> Evaluation | None:
    map_frames, queries = benchmark_frames(table, settings.data.split)
    check_benchmark(queries, settings.search, settings.metrics)
    check_refinement(settings.refine, map_frames, queries)
    encoders = settings.make_encoders(map_frames)
    fusing = len(encoders) > 1
    for encoder in encoders:
        (map_frames if fusing else queries).require_sensor(encoder.sensor)
    recipe = MapRecipe(**{name: getattr(settings, name) for name in MapRecipe.model_fields})
    exported = []
    for encoder in encoders:
        frames = map_frames.take(map_frames.filled(encoder.sensor)) if fusing else map_frames
        database = maps.export(encoder, frames, settings.loader, recipe)
        exported.append((database, as_in_map(encoder, database)))
    evaluation = _localize_and_score(settings.localizers(exported), queries, settings, maps)
    if evaluation and not fusing:
        counts = evaluation.metrics["counts"]
        counts["unreadable_map_frames"] = len(map_frames) - counts["map_frames"]
    return evaluation


def _localize_and_score(
    localizers: list[Localizer],
    queries: FrameTable,
    settings: EvalSettings,
    maps: TemporaryMaps,
    embedded: Embedded | None = None,
) -> Evaluation | None:
    for localizer in localizers:
        localizer.saved_work = maps.saved_work
    sweep = None
    if len(localizers) == 1 and queries.has("gps_x"):
        sweep = RadiusSweep(localizers[0].database, queries, settings.metrics)
        embedded = sweep.watch(embedded or localizers[0].embed_frames(queries, settings.loader))
    answers = localize_drives(localizers, queries, settings.loader, settings.track, embedded)
    return on_first_rank(lambda: _score(answers, queries, settings, sweep))


def _score(
    answers: Answers, queries: FrameTable, settings: EvalSettings, sweep: RadiusSweep | None
) -> Evaluation:
    evaluation = score(answers, queries, settings.metrics)
    if sweep:
        evaluation.metrics["gps_radius_sweep"] = sweep.summarise()
    run = evaluation.metrics["run"]
    run |= {"encoder_from": _sources(settings), "refine": settings.refine}
    run["adapted"] = any(is_adapted(localizer.database) for localizer in answers.localizers)
    if run["adapted"]:  # published figures come from plain maps, so these must not pass for such
        run["model"] += " (adapted map)"
    return evaluation


def _compare_runs(table: FrameTable, settings: EvalSettings) -> Scores | None:
    frames, is_query = run_pair_frames(table, settings.data.split)
    (encoder,) = settings.make_encoders(frames)
    scores = evaluate_run_pairs(encoder, frames, is_query, settings.loader, dtype=settings.dtype)
    run = {
        "model": encoder.name,
        "data": table.source,
        "encoders": [encoder_record(encoder)],
        "exact_search": True,
        "encoder_from": _sources(settings),
    }
    metrics = {"format_version": METRICS_FORMAT_VERSION, "run": run, "run_pairs": scores}
    return Scores(metrics) if ranks.rank() == 0 else None


def _sources(settings: EvalSettings) -> str | None:
    given = (*settings.checkpoint, *settings.database)
    return ", ".join(str(path.absolute()) for path in given if isinstance(path, Path)) or None
