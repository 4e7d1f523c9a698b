import subprocess
import sys

HELPER = """
from laueot.runtime.compiled import inner
from deeper import OFFSET

@inner
def helped(x):
    return {factor} * x + OFFSET
"""
KERNEL = """
import deeper
from helper import helped
from laueot.runtime.compiled import kernel

@kernel
def outer(x):
    return helped(x) + deeper.SHIFT

print(outer(1), sum(outer.stats.cache_hits.values()))
"""
ASKED = """
from pathlib import Path
from laueot.runtime.compiled import kernel
from laueot.runtime.kernel_cache import is_yet_to_be_cached

@kernel
def nothing():
    pass

print(is_yet_to_be_cached(nothing), list(Path(nothing.stats.cache_path).glob("*.lock")))
nothing()
print(is_yet_to_be_cached(nothing))
"""


def test_an_edit_in_another_file_compiles_the_kernel_again(tmp_path):
    (tmp_path / "outer.py").write_text(KERNEL)

    def value_and_hits(factor, offset, shift):
        (tmp_path / "helper.py").write_text(HELPER.format(factor=factor))
        (tmp_path / "deeper.py").write_text(f"OFFSET, SHIFT = {offset}, {shift}")
        said = subprocess.check_output([sys.executable, "-B", "-m", "outer"], cwd=tmp_path)
        return tuple(map(int, said.split()))

    assert value_and_hits(2, 10, 100) == (112, 0)
    assert value_and_hits(2, 10, 100) == (112, 1)
    assert value_and_hits(3, 10, 100) == (113, 0)
    assert value_and_hits(3, 20, 100) == (123, 0)
    assert value_and_hits(3, 20, 200) == (223, 0)


def test_asking_for_a_kernel_leaves_it_free_for_another_process_to_compile(tmp_path):
    (tmp_path / "asked.py").write_text(ASKED)
    said = subprocess.check_output([sys.executable, "-B", "-m", "asked"], cwd=tmp_path, text=True)
    assert said.split() == ["True", "[]", "False"]
