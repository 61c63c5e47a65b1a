"""The package's version, which only setup.cfg states."""

from configparser import ConfigParser
from importlib import metadata
from pathlib import Path

_NAME = "firedrake_landau"


def version() -> str:
    """A checkout's own version comes first, since another copy may be installed as well."""
    setup = ConfigParser(interpolation=None)
    setup.read(Path(__file__).parents[2] / "setup.cfg", encoding="utf-8")
    if setup.get("metadata", "name", fallback=None) == _NAME:
        return setup["metadata"]["version"]
    try:
        return metadata.version(_NAME)
    except metadata.PackageNotFoundError:  # Only the package's folder has been copied.
        return "unknown"
