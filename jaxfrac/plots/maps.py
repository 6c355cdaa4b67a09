"""Maps of the memory over a grid."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from jaxfrac.plots.style import memory_label, tidy_axes

if TYPE_CHECKING:
    import xarray as xr

_ACROSS = ("lon", "longitude", "x", "rlon")


def _title(coordinate: "xr.DataArray") -> str:
    name, units = coordinate.attrs.get("long_name", coordinate.name), coordinate.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def memory_maps(
    d: "xr.DataArray", ax: Axes | Sequence[Axes] | np.ndarray | None
) -> Axes | np.ndarray:
    """Plot a map for each factor. Cells without an estimate are grey."""
    layers = [d.isel(factor=i) for i in range(d.sizes["factor"])] if "factor" in d.dims else [d]
    if layers[0].ndim != 2:
        raise ValueError(
            f"A map needs two dimensions, but this batch has {layers[0].dims}. Choose one value of "
            "the others first, or plot result.to_xarray()."
        )
    if ax is None:
        shape = -(-len(layers) // 2), min(len(layers), 2)
        figure = pyplot.figure(figsize=(6 * shape[1], 3.4 * shape[0]), layout="constrained")
        ax = [figure.add_subplot(*shape, i + 1) for i in range(len(layers))]
    if len(panels := np.array(ax, object).ravel()) != len(layers):
        raise ValueError(f"These maps need {len(layers)} axes, one for each factor.")
    up, across = sorted(layers[0].dims, key=lambda dim: str(dim).lower() in _ACROSS)
    for layer, panel in zip(layers, panels, strict=True):
        layer = layer.sortby([dim for dim in (up, across) if dim in layer.indexes]).transpose(
            up, across
        )
        tidy_axes(panel).set(
            facecolor="0.85", xlabel=_title(layer[across]), ylabel=_title(layer[up])
        )
        mesh = panel.pcolormesh(layer[across], layer[up], layer, shading="nearest")
        label = memory_label(str(layer["factor"].item())) if len(layers) > 1 else "memory $d$"
        panel.figure.colorbar(mesh, ax=panel, label=label)
    return panels[0] if len(panels) == 1 else panels
