import pytest
import torch

from pit30m_retrieval import evaluate, load_encoder, train
from pit30m_retrieval.frames.storage import table_cache
from pit30m_retrieval.training import validation

SMALL = {
    "experiment": "learn_map",
    "model": {"widths": [16, 16, 32], "descriptor_size": 16},
    "tuples.per_batch": 4,
    "trainer.max_steps": 2,
    "validation": {"max_queries": 6, "max_map_frames": 30, "every_steps": 1},
}


@pytest.mark.slow
def test_a_mapped_table_trains_and_scores_as_one_in_memory(tiny_city, tmp_path, monkeypatch):
    written, write_views = [], validation.write_views
    monkeypatch.setattr(validation, "write_views", lambda *a: written.append(a) or write_views(*a))
    monkeypatch.setenv("PIT30M_RETRIEVAL_CACHE", str(tmp_path))

    def run(name, large_rows):
        monkeypatch.setattr(table_cache, "LARGE_ROWS", large_rows)
        trained = train(tiny_city, tmp_path / name, **SMALL)
        scores = evaluate(tiny_city, checkpoint=trained.best, check_map=False)
        return load_encoder(tmp_path / name / "last.ckpt").state_dict(), scores.predictions

    weights, predictions = run("in memory", 10**6)
    assert len(written) == 1 and not written[0][-1].exists()  # for three validations
    assert not (tmp_path / "tables").exists()
    mapped_weights, mapped_predictions = run("mapped", 10)
    assert any(tmp_path.glob("tables/*/table.json"))
    torch.testing.assert_close(mapped_weights, weights, rtol=0, atol=0)
    assert mapped_predictions.equals(predictions)
