import numpy as np
import pytest


@pytest.fixture(scope="session")
def plain_map(tiny_city, tmp_path_factory):
    from pit30m_retrieval import export_map, read_table

    folder, frames = (
        tmp_path_factory.mktemp("ros") / "map",
        read_table(tiny_city).take(np.arange(9)),
    )
    export_map(frames, folder, model="spectral", check_map=False, loader={"workers": 0})
    return folder
