"""A worker on a cache that lacks some kernels."""

import os
import shutil
import subprocess
import sys

import proxflow
from proxflow.kernels import special

PROGRAM = """
import time
from proxflow import warming
from proxflow.kernels import fokker_planck, stepping
from worker import main
main._warm_kernels()
print(bool(stepping.advance.signatures), bool(fokker_planck.advance.signatures))
while not warming.is_cached():
    time.sleep(0.05)
"""


def test_a_worker_waits_only_for_a_plain_jobs_kernels_and_a_helper_compiles_the_rest(tmp_path, monkeypatch):
    proxflow.warm_up()
    usual = special.lgamma.disk._folders()[-1]
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    copy = special.lgamma.disk._folders()[-1]
    shutil.copytree(usual, copy, ignore=shutil.ignore_patterns("special.lgamma.*"), dirs_exist_ok=True)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PROXFLOW_REDIS_URL": f"unix://{tmp_path}/unused"}
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=variables, timeout=120) == b"True False\n"
