import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def external_data():
    """Captures and a ray-traced bank that are not part of the project; tests skip without them."""
    if "BDRIS_TEST_DATA" not in os.environ:
        pytest.skip("BDRIS_TEST_DATA does not name a folder with captures/ and factory-60ghz/")
    return Path(os.environ["BDRIS_TEST_DATA"])
