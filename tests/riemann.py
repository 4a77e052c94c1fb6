"""The geometry of pyRiemann, wherever its release keeps it."""

from importlib import import_module

try:
    from pyriemann.geometry import distance, geodesic, mean, tangentspace
except ImportError:  # the name in the last releases for Python 3.10
    from importlib import import_module

    distance, geodesic, mean, tangentspace = (
        import_module(f"pyriemann.utils.{name}")
        for name in ("distance", "geodesic", "mean", "tangentspace")
    )

__all__ = ["distance", "geodesic", "mean", "tangentspace"]
