import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests reach loopback only.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true", WANDB_MODE="offline", HF_HUB_OFFLINE="1", NO_GCE_CHECK="true"
)

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings that PIT30M_RETRIEVAL_DATA names."""
    folder = os.environ.get("PIT30M_RETRIEVAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set PIT30M_RETRIEVAL_DATA to run the tests on real recordings")
    return Path(folder).resolve()
