import gc
import os

import pytest
import torch
from hypothesis import settings

from pkf_torch.cli.process import keep_freed_memory

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
# Triton reads this as it is imported. With no card, its interpreter runs the kernels.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
# The tests run in two processes, and their tensors are small.
torch.set_num_threads(1)
# The workers inherit this. With more threads, NumPy and SciPy wait on a core that the other worker has.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
keep_freed_memory()


def pytest_collection_finish():
    # Otherwise the collector keeps walking the millions of objects that the imports made.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
