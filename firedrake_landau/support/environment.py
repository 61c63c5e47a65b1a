"""Checks, at import, that a usable Firedrake is there."""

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
