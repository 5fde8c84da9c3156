import os
import subprocess
import sys

import pytest

from pcdm_ooc.machine import shared_pages

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs Linux")


@pytest.mark.parametrize("count", [1, 5000, (4 << 20) + 1])
def test_another_process_sees_the_same_bytes(count):
    array, address = shared_pages.make(count)
    assert len(array) == count and not array.any()
    array[0] = 3
    program = f"""
from pcdm_ooc.machine.shared_pages import Address, join
array = join({address!r})
array[-1] = array[0] + 4
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert array[-1] == 7


def test_nothing_else_is_joined_and_nothing_is_left(tmp_path):
    array, address = shared_pages.make(5000)
    with open(tmp_path / "other", "w+b") as other:
        assert shared_pages.join(address._replace(path=f"/proc/self/fd/{other.fileno()}")) is None
    del array
    assert shared_pages.join(address) is None
    with open("/proc/self/maps") as maps:
        assert address.name not in maps.read()


def test_a_system_without_it_says_so(monkeypatch):
    monkeypatch.delattr(os, "memfd_create")
    assert shared_pages.make(10) == (None, None)
