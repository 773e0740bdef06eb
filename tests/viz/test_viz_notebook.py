"""The workbench in a notebook's kernel."""

from pathlib import Path

import nbclient
import nbformat

CELLS = [
    f"""
import asyncio, xarray as xr, xlenskin as xl
cube = xr.load_dataset({str(Path(__file__).parents[1] / "data" / "fit-1.nc")!r})["data"]
bench = cube.lenskin.dashboard()
bench
""",
    """
(page,) = bench._pages
page.desk.form.fields["method"].value = "fit_moment"
page.desk.form.fields["lens"].value = "isothermal"
page.start.clicks += 1
while "Maps" not in page.tabs.layout[1].options and "failed" not in page._divs["status"].text:
    await asyncio.sleep(0.2)  # the kernel's own loop must poll the fit
""",
    'print(page.tabs.layout[1].value, bench.fit["estimate"].sel(parameter="lens_einstein_radius").item())',
]


def test_the_workbench_is_shown_and_fits_in_a_kernel():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in CELLS])
    nbclient.NotebookClient(notebook, timeout=300).execute()
    shown = "".join(output.get("data", {}).get("text/html", "") for output in notebook.cells[0].outputs)
    assert "Centre the line in the range" in shown
    assert "700px" in shown  # a cell has no height to fill
    tab, radius = notebook.cells[2].outputs[0].text.split()
    assert tab == "Maps"
    assert abs(float(radius) - 0.8) < 0.05
