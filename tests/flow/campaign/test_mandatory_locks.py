"""Both locks under the rule of CIFS, which a preloaded library imposes on this machine's files."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from simulators import needs

# By flock(2), "CIFS details", I/O on a locked file fails through any other descriptor.
LIBRARY = r"""
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_refused(int fd) {
    char link[64], text[4096] = {0};
    sprintf(link, "/proc/self/fd/%d", fd);
    if (readlink(link, text, sizeof text - 1) < 0 || !strstr(text, "/log/")) return 0;
    int other = open(link, O_RDONLY);
    int is_locked = other >= 0 && flock(other, LOCK_SH | LOCK_NB) != 0;
    close(other);
    sprintf(link, "/proc/self/fdinfo/%d", fd);
    int info = open(link, O_RDONLY);
    memset(text, 0, sizeof text);
    syscall(SYS_read, info, text, sizeof text - 1);
    close(info);
    errno = EACCES;
    return is_locked && !strstr(text, "FLOCK");
}
ssize_t read(int fd, void *data, size_t size) {
    return is_refused(fd) ? -1 : syscall(SYS_read, fd, data, size);
}
ssize_t write(int fd, const void *data, size_t size) {
    return is_refused(fd) ? -1 : syscall(SYS_write, fd, data, size);
}
"""
SCRIPT = """
from pathlib import Path
import pytest
from blsflow._campaign.run_lock import RunFolderLock
from blsflow._store.location import Location
from blsflow._store.lock import WriterLock

with WriterLock(Location("runs")) as writer:
    with pytest.raises(PermissionError):
        Path("runs/log/lock").read_bytes()
    with pytest.raises(ValueError, match="in use by process"):
        WriterLock(Location("runs"))
    writer.check()
    path = Path("runs/log/claims/1")
    with RunFolderLock(path) as second:
        with RunFolderLock(path) as first:
            first.acquire()
            first.begin("stamp", Path("run-0001"))
            assert "still running as process" in second.awaited()
        second.acquire()
        assert second.previous.stamp == "stamp"
"""


@needs("gcc")
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.slow
def test_no_lock_reads_a_locked_file_through_another_descriptor():
    Path("cifs.c").write_text(LIBRARY)
    subprocess.run(["gcc", "-shared", "-fPIC", "cifs.c", "-o", "cifs.so"], check=True)
    environment = os.environ | {"LD_PRELOAD": str(Path("cifs.so").absolute())}
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True)
