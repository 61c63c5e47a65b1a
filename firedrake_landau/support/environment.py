"""Checks, at import, that a usable Firedrake is there."""

import warnings
from importlib import metadata

TESTED = "2026.10"

try:
    from firedrake.utils import ScalarType
except ModuleNotFoundError as error:
    if (error.name or "").split(".")[0] != "firedrake":
        raise
    raise ImportError(
        "firedrake_landau needs Firedrake, which this Python does not have. Activate your Firedrake "
        "environment (https://www.firedrakeproject.org/install.html), or in a checkout run the command "
        "through scripts/with-firedrake."
    ) from error

if ScalarType != "float64":
    raise ImportError(
        f"firedrake_landau needs a real, double-precision build of Firedrake, and this one uses {ScalarType}. "
        "Positivity has no meaning for complex numbers."
    )


def release() -> str:
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return "of unknown version"


def incompatibility(error: Exception) -> str:
    return (
        f"Firedrake {release()} lacks an internal that firedrake_landau uses ({error}). "
        f"The release that has been tested is {TESTED}."
    )


if not release().startswith(f"{TESTED}."):
    warnings.warn(
        f"firedrake_landau has been tested with Firedrake {TESTED}, and this is Firedrake {release()}. "
        "Run its tests before you rely on the results.",
        stacklevel=2,
    )
