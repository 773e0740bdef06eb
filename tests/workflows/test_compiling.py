import gc
import sys
from pkgutil import resolve_name

import numba
import pytest

from xlenskin.workflows import compiling


@pytest.mark.parametrize("name", compiling.LATER_KERNELS)
def test_what_is_compiled_ahead_is_what_a_fit_uses(mock_fit, name):
    assert compiling.LATER_KERNELS[name] in resolve_name(f"xlenskin.{name}").signatures


def test_the_second_process_fills_an_empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "numba.py").write_text("raise ImportError('a script of the user, not the library')")
    compiling._run_second_process()
    saved = {path.name.partition("-")[0] for path in tmp_path.rglob("*.nbc")}
    assert saved >= {name.partition(".")[2].replace(":", ".") for name in compiling.LATER_KERNELS}


@pytest.mark.parametrize("collecting", [True, False])
def test_only_our_own_kernels_start_it_and_the_collector_is_left_as_it_was(monkeypatch, collecting):
    started = []
    monkeypatch.setattr(compiling, "_second_process", started.append)
    ours, theirs = (lambda: 1), (lambda: 2)
    ours.__module__ = compiling.__name__
    if not collecting:
        gc.disable()
    try:
        with compiling.compiling_on_two_cores():
            assert numba.njit(theirs)() == 2 and not started
            assert numba.njit(ours)() == 1 and started
            assert gc.isenabled() == collecting
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_a_second_process_that_cannot_start_is_no_error(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no python"))
    assert compiling._run_second_process() is None
