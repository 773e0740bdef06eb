"""One function for each command. Its parameters are the command's arguments."""

import itertools
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from ..core.atomic import check_writable
from ..core.errors import XlenskinError
from ..core.saving import write_netcdf
from ..core.tables import for_console
from ..simulation.templates import empty_cube
from ..workflows.recipe import with_files_opened
from .describe import described
from .inputs import holds_result, open_any, open_data, open_result, origin_of
from .joint import data_files, joint_fit
from .settings import Settings
from .survey import survey  # noqa: F401 (a command)


def _check_output(output: str, overwrite: bool, suffixes: tuple[str, ...], *inputs: str | None) -> None:
    """Refuse before the work, not after it."""
    target = Path(output).expanduser()
    if target.exists() and any(name and Path(name).exists() and target.samefile(name) for name in inputs):
        raise XlenskinError(f"{output} is also an input; choose another --output.")
    if target.is_file() and not overwrite:
        raise FileExistsError(f"{output} exists; choose another --output, or add --overwrite.")
    check_writable(output, overwrite=overwrite)
    if target.suffix.lower() not in suffixes:
        raise XlenskinError(
            f"The output {output} must end in {' or '.join(suffixes)}, which says its format."
        )


def _save(labelled: xr.Dataset | xr.DataTree | xr.DataArray, output: str, overwrite: bool) -> None:
    if Path(output).suffix.lower() == ".fits":
        labelled.lenskin.to_fits(output, overwrite=overwrite)
    else:
        write_netcdf(labelled, output, overwrite=overwrite)
    print(f"Saved {output}", flush=True)


def _keep(result: xr.Dataset | xr.DataTree, output: str, overwrite: bool) -> None:
    """Save long work: if not where it was asked for, then wherever there is room."""
    try:
        return _save(result, output, overwrite)
    except BrokenPipeError:
        raise
    except OSError as error:
        refusal = error
    for folder in (tempfile.gettempdir(), "~"):
        spare = Path(folder, f"{Path(output).stem}-{secrets.token_hex(3)}.nc")
        with suppress(OSError, RuntimeError):  # the second, where there is no home
            write_netcdf(result, spare, overwrite=False)
            break
    else:
        raise OSError(f"{refusal} The temporary and home folders did not take it either.") from refusal
    raise OSError(f"{refusal} The result is kept in {spare}; move it from there.") from refusal


def _finish(result: xr.Dataset | xr.DataTree, output: str, overwrite: bool) -> None:
    """The table is printed even if nothing can be saved."""
    try:
        _keep(result, output, overwrite)
    finally:
        print(result.lenskin.summary())


def info(file: str, settings: str | None) -> None:
    print(for_console(described(open_any(file, Settings(settings)))))


def simulate(like: str | None, settings: str, output: str, overwrite: bool) -> None:
    chosen = Settings(settings)
    _check_output(output, overwrite, (".nc", ".fits"), like)
    grid: Any = None if like is None else open_any(like, chosen)
    fitted = None
    if isinstance(grid, xr.Dataset | xr.DataTree):
        fitted = grid.lenskin.part() if isinstance(grid, xr.DataTree) else open_result(str(like), "fit")
        grid = None if "empty_cube" in chosen.options else fitted["data"]
    if (grid is not None) == ("empty_cube" in chosen.options):
        raise XlenskinError(
            f"The mock needs one grid: give either a cube, or an [empty_cube] table in {settings}."
        )
    if (fitted is not None) == chosen.has_model:
        raise XlenskinError(f"The mock needs one model: give either a fit, or a [model] table in {settings}.")
    grid = empty_cube(**chosen["empty_cube"]) if grid is None else grid
    model = chosen.model(grid) if fitted is None else fitted
    _save(grid.lenskin.simulate(model, **chosen["simulate"]), output, overwrite)


def _with_fits_opened(options: dict[str, Any]) -> dict[str, Any]:
    named = [key for key in ("start", "mesh") if isinstance(options.get(key), str)]
    return options | {key: open_result(options[key], "fit") for key in named}


def _fit_jointly(chosen: Settings, data: str | None, moment: bool, output: str, overwrite: bool) -> None:
    if data is not None or moment:
        raise XlenskinError(
            f"{chosen.path} lists the observations of a joint fit; give no data and no --moment."
        )
    _check_output(output, overwrite, (".nc",), *data_files(chosen).values())
    _finish(joint_fit(chosen), output, overwrite)


def fit(data: str | None, settings: str | None, moment: bool, output: str, overwrite: bool) -> None:
    chosen, method = Settings(settings), "fit_moment" if moment else "fit"
    if chosen.observations:
        return _fit_jointly(chosen, data, moment, output, overwrite)
    if data is None:
        raise XlenskinError("Give the data to fit, or --settings with an [observations.NAME] table for each.")
    _check_output(output, overwrite, (".nc",), data)
    options, observed = _with_fits_opened(chosen[method]), open_data(data, chosen)
    result = getattr(observed.lenskin, method)(chosen.model(observed), **with_files_opened(options, observed))
    _finish(result, output, overwrite)


def sample(fit: str, settings: str | None, output: str, overwrite: bool) -> None:
    chosen = Settings(settings)
    _check_output(output, overwrite, (".nc",), fit)
    fitted = open_result(fit, "fit")
    data = (fitted.lenskin.part() if isinstance(fitted, xr.DataTree) else fitted)["data"]
    posterior = data.lenskin.sample(fitted, **_with_fits_opened(chosen["sample"]))
    _finish(posterior, output, overwrite)


def _saver(output: str, overwrite: bool) -> Any:
    """The newest fit is the output. Each earlier one moves aside, to fit.1.nc, fit.2.nc and so on."""
    target, is_ours = Path(output).expanduser(), False

    def save(result: xr.Dataset) -> str:
        nonlocal is_ours
        if not (is_ours and target.exists()):
            _save(result, output, overwrite)
            is_ours = True
            return f"Saved {output}."
        names = (target.with_suffix(f".{k}{target.suffix}") for k in itertools.count(1))
        kept = target.rename(next(name for name in names if not name.exists()))
        try:
            _save(result, output, False)
        except BaseException:
            kept.rename(target)
            raise
        return f"Saved {output}. The fit before it is now {kept.name}."

    return save


def view(
    file: str,
    settings: str | None,
    posterior: str | None,
    output: str | None,
    overwrite: bool,
    port: int,
    no_browser: bool,
) -> None:
    from ..viz import dashboard, server, workbench

    chosen, draws = Settings(settings), None if posterior is None else open_result(posterior, "posterior")
    if draws is None and not holds_result(file):
        if output is not None:
            _check_output(output, overwrite, (".nc",), file)
        bench = workbench.Workbench(origin_of(file, chosen), _saver(output, overwrite) if output else None)
        return server.serve(bench.__panel__, Path(file).name, port=port, open_browser=not no_browser)
    if output is not None:
        _check_output(output, overwrite, (".html",))
        open_result(file, "fit", "survey").lenskin.dashboard(posterior=draws).save(
            output, overwrite=overwrite
        )
        return print(f"Saved {output}")
    opened: Any = open_any(file, chosen) if draws is None else open_result(file, "fit")
    page = server.result_page(opened, draws)
    return server.serve(page, dashboard.name_of(opened), port=port, open_browser=not no_browser)


def report(fit: str, posterior: str | None, output: str, overwrite: bool) -> None:
    _check_output(output, overwrite, (".pdf",), fit, posterior)
    draws = None if posterior is None else open_result(posterior, "posterior")
    open_result(fit, "fit", "survey").lenskin.report(output, posterior=draws, overwrite=overwrite)
    print(f"Saved {output}")


def demo(output: str, overwrite: bool) -> None:
    from ..workflows.demo import beside_truth, demo_fit

    _check_output(output, overwrite, (".nc",))
    print(
        "Simulating a lensed disc and fitting it blind. The first run also compiles the kernels.", flush=True
    )
    result = demo_fit()
    _keep(result, output, overwrite)
    print(beside_truth(result))
    print(f"To look at it: xlenskin view {output}")
