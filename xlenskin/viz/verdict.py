"""How far a fit can be trusted, in plain words."""

import xarray as xr


def warnings_of(*results: xr.Dataset | xr.DataArray | None) -> list[str]:
    texts = (result.attrs.get("warnings", "") for result in results if result is not None)
    return list(dict.fromkeys(line for text in texts for line in text.splitlines()))


def verdict(result: xr.Dataset | xr.DataArray, posterior: xr.Dataset | None) -> str:
    """Of a fit and any posterior of it, or of a posterior alone."""
    count = len(warnings_of(result, posterior))
    work = "The sampling" if result.attrs.get("xlenskin_result") == "posterior" else "The fit"
    if not result.attrs["converged"]:
        return f"{work} did not converge. Do not use its numbers."
    if posterior is not None and not posterior.attrs["converged"]:
        return "The fit converged, but its sampling did not. Do not rely on the errors."
    if count:
        return (
            f"{work} converged, with {count} warning{'s' * (count > 1)} to read before you use its numbers."
        )
    return f"{work} converged, and none of its checks raised a warning."
