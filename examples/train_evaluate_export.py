"""Train an encoder, score it, export a map, and localize one of the map's own frames.

python examples/train_evaluate_export.py frames.csv run
"""

import sys
from pathlib import Path

from pit30m_retrieval import Localizer, evaluate, export_map, load_encoder, read_table, train
from pit30m_retrieval.frames.loading import load_reading

if __name__ == "__main__":
    table, folder = read_table(sys.argv[1]), Path(sys.argv[2])

    trained = train(table, folder, experiment="smoke")  # a few steps of a small network
    encoder = load_encoder(trained.best)
    print(evaluate(table, folder / "eval", checkpoint=encoder))

    database = export_map(table, folder / "map", checkpoint=encoder, overwrite=True)
    frame = database.frames.row(0)
    reading = {
        "image" if encoder.sensor == "image" else "points": load_reading(frame, encoder.sensor)
    }
    estimate = Localizer.open(folder / "map").localize(**reading)
    print(f"map frame 0 is matched to frame {estimate.match_index}")
