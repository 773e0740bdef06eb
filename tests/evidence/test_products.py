"""The products of rows are numpy's, and so is the blurring on any processor."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from xlenskin.evidence.products import add_products
from xlenskin.response.vectors import blank_rows


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("count", "length", "known"), [(1, 1, 0), (7, 16, 7), (24, 333, 0), (29, 2500, 10), (190, 700, 30)]
)
def test_products_are_added_at_their_places(count, length, known, dtype):
    rng = np.random.default_rng(0)
    rows, places = blank_rows(count, length, dtype), rng.permutation(200)[:count].astype(np.uint32)
    rows[:] = np.nan
    rows[:count, :length] = given = rng.normal(size=(count, length)).astype(dtype).astype(float)
    total, expected, products = np.ones((200, 200)), np.ones((200, 200)), np.triu(given @ given.T)
    products[count - known :] = 0
    expected[np.ix_(places, places)] += products
    add_products(rows, length, places, places, known, total)
    np.testing.assert_allclose(total, expected, rtol=0, atol=20 * np.finfo(dtype).eps * length)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the other widths are those of x86")
def test_narrow_registers_blur_the_same(tmp_path):
    narrow = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2", "NUMBA_CACHE_DIR": str(tmp_path)}
    blurring = os.path.join(os.path.dirname(__file__), "..", "response", "test_stencil.py")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "-k",
        "float32",
        blurring,
    ]
    run = subprocess.run(command, env=os.environ | narrow, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout
