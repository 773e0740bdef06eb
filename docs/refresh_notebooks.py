"""Run notebooks, and store their figures and tables: `python docs/refresh_notebooks.py notebooks/*.ipynb`.

Interactive views weigh megabytes and need a kernel, so they are left out of what is stored.
"""

import base64
import io
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from PIL import Image

REFERENCE = Path(
    os.environ.get("XLENSKIN_TEST_DATA", Path(__file__).resolve().parents[2] / "shared")
).absolute()
DOWNLOADS = {
    "NGC4047.co.smo7msk.fits.gz": REFERENCE / "real" / "ngc4047_co.fits.gz",
    **{name: REFERENCE / "real" / name for name in ("carousel_muse.fits", "carousel_psf.fits")},
}


def executed(path: Path, folder: Path) -> Any:
    notebook = nbformat.read(path, as_version=4)
    for name, copy in DOWNLOADS.items():
        (folder / name).symlink_to(copy)
    options: dict[str, Any] = {"timeout": 1800, "record_timing": False, "store_widget_state": False}
    return NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()


def _small(picture: str) -> str:
    image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    image = image.quantize(method=Image.Quantize.MAXCOVERAGE)  # it keeps the rare colours of a colour bar
    image.save(packed := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


def _still(output: Any) -> bool:
    if output.output_type == "stream":
        # A warning's first words are a path of the machine that ran it.
        lines = output.text.splitlines(keepends=True)
        if output.name == "stderr":
            output.text = "".join(line[line.index("XlenskinW") :] for line in lines if "XlenskinW" in line)
        return bool(output.text)
    if "image/png" in output.data:
        output.data = {"image/png": _small(output.data["image/png"])}
    live = any(kind.startswith("application/") for kind in output.data)
    return bool(output.data) and not live and "<script" not in output.data.get("text/html", "")


def main(paths: list[Path]) -> None:
    for path in paths:
        with tempfile.TemporaryDirectory() as folder:
            notebook = executed(path, Path(folder))
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if _still(output)]
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]])
