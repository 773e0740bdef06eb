"""A joint fit from a settings file, whose [observations.NAME] tables each describe one."""

from pathlib import Path
from typing import Any

import xarray as xr

import xlenskin

from ..core.common import check_choice
from ..core.errors import XlenskinError
from ..workflows.members import FIT_OPTIONS, OWN_OPTIONS
from ..workflows.recipe import with_files_opened
from .inputs import open_data, open_result
from .settings import Settings, as_table

TABLES = ("cube", "visibilities", "prepare", "model")
KEYS = ("file", *TABLES, *(key for key in OWN_OPTIONS if key != "components"), *FIT_OPTIONS)
COMMON = ("lens_redshift", "start", "cosmology", "progress", *FIT_OPTIONS)


def data_files(settings: Settings) -> dict[str, str]:
    files = {}
    for name, table in settings.observations.items():
        with settings.blamed(f"observations.{name}"):
            for key in as_table(table, name):
                check_choice("key", key, KEYS)
            if not isinstance(table.get("file"), str):
                raise XlenskinError('It names no data; add file = "arc.fits".')
            files[name] = str(settings.path.parent / Path(table["file"]).expanduser())
    return files


def joint_fit(settings: Settings) -> xr.DataTree:
    if idle := [
        name for name in (*settings.options, *["prepare"] * bool(settings.steps)) if name != "sample"
    ]:
        home = "[joint]" if idle[0].startswith("fit") else f"[observations.NAME.{idle[0]}]"
        raise XlenskinError(
            f"{settings.path} [{idle[0]}] has no part in a joint fit; move its keys to {home}."
        )
    with settings.blamed("joint"):
        for key in settings.joint:
            check_choice("key", key, COMMON)
        common = {key: settings.value(key, value) for key, value in settings.joint.items()}
    if isinstance(common.get("start"), str):
        common["start"] = open_result(common["start"], "fit")
    observations: dict[str, xr.DataArray] = {}
    options: dict[str, dict[str, Any]] = {}
    for name, file in data_files(settings).items():
        table = settings.observations[name]
        own = Settings(
            str(settings.path), {k: table[k] for k in TABLES if k in table}, f"observations.{name}"
        )
        observations[name] = open_data(file, own)
        with own.blamed(""):
            chosen = {k: own.value(k, v) for k, v in table.items() if k not in ("file", *TABLES)}
        options[name] = with_files_opened(chosen, observations[name]) | (
            {"components": own.parts} if own.parts else {}
        )
    first = min(observations.values(), key=lambda data: data.sizes.get("velocity", 1) == 1)
    return xlenskin.fit(observations, settings.model(first), options=options, **common)
