import platform
import subprocess
import sys

import pytest

# In a process of its own, whose heap no other test has filled.
RESIDENT_MIB = """
import mmap, pathlib, numpy
from laueot.runtime.memory import reusing_memory

def report():
    pages = pathlib.Path("/proc/self/statm").read_text().split()[1]
    print(int(pages) * mmap.PAGESIZE / 2**20)

report()
try:
    with reusing_memory():
        numpy.ones(200 * 2**20, "u1")
        report()
        raise KeyboardInterrupt
except KeyboardInterrupt:
    report()
numpy.ones(200 * 2**20, "u1")
report()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told to")
def test_freed_memory_is_kept_until_the_work_ends():
    output = subprocess.check_output([sys.executable, "-c", RESIDENT_MIB])
    before, *later = map(float, output.split())
    assert [each - before for each in later] == pytest.approx([200, 0, 0], abs=20)
