"""`export` with own descriptors, shards, append and verify; and `convert`."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from pit30m_retrieval.database.database import Database
from pit30m_retrieval.database.interchange.npy_descriptors import read_queries
from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.table_io import read_table
from pit30m_retrieval.models.checkpoint import save_checkpoint
from pit30m_retrieval.models.deployment import onnx_export
from pit30m_retrieval.models.encoder import new_encoder

SPEC = {"encoder": "image_cnn", "backbone": "resnet10", "stages": 1, "image_size": [32, 32]}
# Rows 1 and 4 are the queries: the first is nearest to row 3, and the second to row 0.
OWN = np.float32([[0, 0], [2.9, 0], [2, 0], [3, 0], [0.1, 0]])
ROLES = ["map", "query", "map", "map", "query"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("map", "query"):
        Path("images", folder).mkdir(parents=True)
    lines = []
    for row, role in enumerate(ROLES):
        pixels = np.random.default_rng(row).integers(
            50 * row + 50, size=(32, 32, 3), dtype=np.uint8
        )
        Image.fromarray(pixels).save(f"images/{role}/{row}.png")
        lines.append(f"images/{role}/{row}.png,{row},0,{role}\n")
    Path("frames.csv").write_text("image,x,y,role\n" + "".join(lines))
    Path("later.csv").write_text("image,x,y\nimages/query/1.png,9,9\n")
    np.save("own.npy", OWN)
    save_checkpoint(Path("best.ckpt"), new_encoder(SPEC, 0))


@pytest.fixture
def run(run_cli):
    def succeed(line):
        result = run_cli(*line.split())
        assert result.code == 0, result.err
        return result.out

    return succeed


@pytest.mark.parametrize("rows", [[0, 1, 2, 3, 4], [0, 2, 3]])
def test_own_descriptors_go_with_the_table_or_with_its_map(run, rows):
    np.save("own.npy", np.asfortranarray(OWN[rows], ">f8"))
    run("export descriptors=own.npy data.path=frames.csv output_dir=db")
    database = Database.open("db")
    np.save("queries.npy", OWN if len(rows) == 5 else OWN[[1, 4]])
    queries, descriptors = read_queries(Path("queries.npy"), read_table("frames.csv"), database)
    assert queries.xy[:, 0].tolist() == [1, 4]
    assert database.xy[database.search(descriptors).indices[:, 0], 0].tolist() == [3, 0]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (OWN[:4], "has 4 descriptors"),
        (OWN[:, :1], "has 1 dimensions"),
        (OWN[:, 0], "must have shape"),
        (OWN * [[1], [1], [1], [1], [np.nan]], "row 4 of"),
        (OWN.astype(object), "not a whole .npy file of numbers"),
    ],
)
def test_wrong_query_descriptors_are_explained(array, message):
    np.save("wrong.npy", array)
    database = Database.from_arrays("db", OWN, OWN)
    with pytest.raises(UserError, match=message):
        read_queries(Path("wrong.npy"), read_table("frames.csv"), database)


def test_shards_append_and_verify(run, run_cli):
    export = "export checkpoint=best.ckpt data.path=frames.csv output_dir=db loader.batch_size=2"
    assert "Shard 1 is done" in run(f"{export} shards=2 shard=1")
    assert "Stored 3 frames" in run(f"{export} shards=2 shard=0")
    assert "now holds 4" in run("export append=true data.path=later.csv output_dir=db")
    assert "matches its checksum (4 frames)" in run("export verify=true output_dir=db")
    with next(Path("db").rglob("encoder.ckpt")).open("rb+") as file:
        file.write(b"junk")
    damaged = run_cli("export", "verify=true", "output_dir=db")
    assert damaged.code == 1 and "encoder.ckpt does not match" in damaged.err


def test_hloc_gets_descriptors_by_name_and_the_best_pairs(run, run_cli):
    h5py = pytest.importorskip("h5py")
    run("export descriptors=own.npy data.path=frames.csv output_dir=db")
    convert = "convert to=hloc database=db descriptors=own.npy data.path=frames.csv output_dir=out"
    run(f"{convert} search.candidates=2")
    assert Path("out/pairs.txt").read_text().split("\n") == [
        *("query/1.png map/3.png", "query/1.png map/2.png"),
        *("query/4.png map/0.png", "query/4.png map/2.png"),
    ]
    assert Path("out/map.txt").read_text().split() == ["map/0.png", "map/2.png", "map/3.png"]
    with h5py.File("out/global-feats.h5") as file:
        for row, role in enumerate(ROLES):
            np.testing.assert_array_equal(file[f"{role}/{row}.png"]["global_descriptor"], OWN[row])
    assert "is not in" in run_cli(*convert.split(), "image_root=images/map").err


def test_hloc_pairs_come_from_the_maps_encoder(run):
    pytest.importorskip("h5py")
    Path("copy.png").write_bytes(Path("images/map/2.png").read_bytes())
    Path("query.csv").write_text("image\ncopy.png\n")
    run("export checkpoint=best.ckpt data.path=frames.csv output_dir=db")
    run("convert to=hloc database=db data.path=query.csv output_dir=out")
    pairs = Path("out/pairs.txt").read_text().split("\n")
    assert len(pairs) == 3 and pairs[0] == "copy.png images/map/2.png"


@pytest.mark.slow
def test_onnx_gives_torchs_descriptors_at_any_batch_size(run):
    runtime = pytest.importorskip("onnxruntime")
    run("convert to=onnx checkpoint=best.ckpt output_dir=out")
    images = np.random.default_rng(0).integers(256, size=(7, 3, 32, 32), dtype=np.uint8)
    (descriptors,) = runtime.InferenceSession("out/encoder.onnx").run(None, {"inputs": images})
    expected = new_encoder(SPEC, 0).embed(torch.from_numpy(images))
    np.testing.assert_allclose(descriptors, expected, atol=1e-5)


def test_an_encoder_without_an_onnx_form_is_named():
    with pytest.raises(UserError, match="vlad cannot be written as ONNX: its SIFT"):
        onnx_export.export_onnx(new_encoder({"encoder": "vlad"}, 0), Path("vlad.onnx"))
