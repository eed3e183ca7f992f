"""numba's cache on a disk that is full, damaged or shared."""

import os
import subprocess
import sys

KERNEL = """
import resource, signal, sys
from blscore._jit import kernel

@kernel()
def double(x):
    return 2 * x

if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_no_fault_in_the_cache_is_an_error_and_processors_share_no_file(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)

    def run(disk="free", **settings):
        command = [sys.executable, tmp_path / "kernel.py", disk]
        return subprocess.check_output(command, env=os.environ | settings, text=True).split()

    assert [run("full"), run(), run()] == [["42", "0"], ["42", "0"], ["42", "1"]]
    ours = set(tmp_path.rglob("*.nb?"))
    run(NUMBA_CPU_NAME="generic")
    assert len(set(tmp_path.rglob("*.nb?"))) == 2 * len(ours) == 4
    for file in ours:
        file.write_bytes(file.read_bytes()[:30])
    assert run() == ["42", "0"]
