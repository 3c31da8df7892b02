import os
import subprocess
import sys
import threading
from functools import partial

import psutil
import pytest

from gpu_coda.common.background import in_background


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")


def test_work_is_done_elsewhere_if_it_can_be_and_otherwise_here(two_cores):
    lock = threading.Lock()  # which cannot be sent
    works = {"sent": os.getpid, "unsendable": lambda: lock and os.getpid()}
    with in_background() as background:
        for key, work in works.items():
            background.start(key, work)
        background._started["unsendable"].exception()
        with in_background() as inner:
            found = dict(inner.finish(works | {"late": partial(int, "7")}))
        with pytest.raises(ValueError, match="seven"):
            list(background.finish({"wrong": partial(int, "seven")}))
    assert (found["unsendable"], found["late"]) == (os.getpid(), 7)
    assert found["sent"] != os.getpid()
    assert not psutil.pid_exists(found["sent"])


def test_one_core_starts_no_process(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    with in_background() as background:
        background.start("early", os.getpid)
        assert dict(background.finish({"early": os.getpid})) == {"early": os.getpid()}


def test_a_script_needs_no_guard_and_leaves_no_process_when_killed(two_cores, tmp_path):
    (tmp_path / "script.py").write_text("""
import os
from gpu_coda.common.background import in_background
print("begun", flush=True)
with in_background() as background:
    background.start("id", os.getpid)
    print(background._started["id"].result() != os.getpid(), flush=True)
    os.kill(os.getpid(), 9)
""")
    # The pipe closes only when the spare process has ended too.
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=60)
    assert done.stdout.split() == ["begun", "True"]
