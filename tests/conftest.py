import os

from hypothesis import settings

os.environ["QT_QPA_PLATFORM"] = "offscreen"
# The tests run in parallel already; BLAS threads would only fight them for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")
