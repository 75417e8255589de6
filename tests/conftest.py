import gc
import os
import signal
import sys
from pathlib import Path

from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run in parallel already
os.environ["MOMENTLAB_PROGRESS"] = "0"
os.environ["MPLBACKEND"] = "agg"  # or on a desktop each figure would open a window
# A background job, as in `nohup make test &`, ignores Ctrl-C, and its children inherit that. Some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
# As in `momentlab run`, which gives the reasons: fewer searches for garbage, and one slow import left out.
gc.set_threshold(100_000)
sys.modules.setdefault("rfc3987_syntax", None)
# papermill, JupyterLab, Dask and Sphinx run in processes of their own, which leave that import out too.
WITHOUT = str(Path(__file__).with_name("without"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), WITHOUT]))
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
