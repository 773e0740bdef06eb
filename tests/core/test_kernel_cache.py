"""A package of two small files, run in processes of its own."""

import os
import subprocess
import sys

import pytest

HELPER = "from numba.extending import register_jitable\n@register_jitable\ndef offset(): return {}\n"
USER = """
from xlenskin.core.kernel_cache import cached_jit
from .inner.relay import (
    offset,
)
@cached_jit
def shifted(x): return x + offset()
print(shifted(1), sum(shifted.stats.cache_hits.values()))
"""


@pytest.fixture
def package(tmp_path):
    (inner := tmp_path / "small" / "inner").mkdir(parents=True)
    (inner / "relay.py").write_text("from .. import helper\noffset = helper.offset\n")
    (inner.parent / "user.py").write_text(USER)
    (inner.parent / "helper.py").write_text(HELPER.format(10))
    return inner.parent


def value_and_hits(package, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-m", "small.user"]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).strip()


def test_a_kernel_is_compiled_again_only_when_its_helper_changes(package):
    assert [value_and_hits(package) for _ in range(2)] == ["11 0", "11 1"]
    (package / "helper.py").write_text(HELPER.format(20))
    assert value_and_hits(package) == "21 0"


def test_a_kernel_runs_where_no_cache_can_be_written(package):
    (blocked := package / "__pycache__").touch()  # a file in the folder's way stops root too
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(blocked / "user"))
    assert value_and_hits(package, **homes) == "11 0"
