"""The layout of an xarray: which dimension is time, and where each series lies."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfrac.data.calendars import dates

if TYPE_CHECKING:
    import xarray as xr

TIME_NAMES = ("time", "valid_time", "date", "t", "period", "year")


def _holds_dates(coordinate: "xr.DataArray") -> bool:
    """Return whether it has dates. Bare years do not count: stations' numbers look like them."""
    if coordinate.ndim != 1 or coordinate.dtype.kind not in "MOU":
        return False
    labels = pd.Index(coordinate.to_numpy())
    return dates.as_times(labels) is not None and not str(labels[0]).isdecimal()


def time_dimension(name: str, array: "xr.DataArray") -> Hashable:
    """Find the time dimension by its name, its CF attributes, or its holding dates."""
    named = [dim for dim in array.dims if str(dim).lower() in TIME_NAMES]
    own = [array[dim] for dim in array.dims if dim in array.coords]
    clues: list[list[Hashable]] = [
        [dim for dim in named if str(dim).lower() == "time"],
        [
            c.name
            for c in own
            if c.attrs.get("axis") == "T" or c.attrs.get("standard_name") == "time"
        ],
        [c.name for c in own if _holds_dates(c)],
        named,
        [
            c.dims[0]
            for key, c in array.coords.items()
            if str(key).lower() in TIME_NAMES and _holds_dates(c)
        ],
        list(array.dims),
    ]
    for found in clues:
        if len(found) == 1:
            return found[0]
    raise ValueError(
        f"Which of the dimensions {tuple(array.dims)} of {name} is time is not clear; name it, as "
        f"in {name}.rename({{{str(array.dims[0] if array.dims else 'x')!r}: 'time'}})."
    )


@dataclass(frozen=True, eq=False)
class Grid:
    """An xarray without its values."""

    #: All its dimensions, in its own order.
    dims: tuple[Hashable, ...]
    time: Hashable
    shape: tuple[int, ...]
    #: The coordinates that do not depend on time.
    coords: "xr.Coordinates"
    #: The labels along time, if it has any.
    times: pd.Index | None

    @staticmethod
    def of(array: "xr.DataArray", time: Hashable) -> "Grid":
        along = [name for name, c in array.coords.items() if time in c.dims]
        indexes = [array.indexes[time]] if time in array.indexes else []
        named = [name for name in along if str(name).lower() in TIME_NAMES and name != time]
        indexes += [pd.Index(array[n].to_numpy(), name=n) for n in named if array[n].ndim == 1]
        dated = [index for index in indexes if dates.as_times(index) is not None]
        shape = tuple(size for dim, size in array.sizes.items() if dim != time)
        # A view of the coordinates would keep the values alive.
        coords = array.drop_vars(along).coords.to_dataset().coords
        return Grid(array.dims, time, shape, coords, [*dated, *indexes, None][0])

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Grid) and (self.dims, self.shape) == (other.dims, other.shape)
        return same and isinstance(other, Grid) and self.coords.equals(other.coords)

    @property
    def axes(self) -> dict[Hashable, pd.Index | None]:
        """The labels along each dimension but time."""
        return {dim: self.coords.indexes.get(dim) for dim in self.dims if dim != self.time}

    def wrap(
        self,
        values: np.ndarray,
        times: pd.Index | None,
        name: Hashable,
        first: pd.Index | None = None,
    ) -> "xr.DataArray":
        """Lay out values with time last like the array. `first` labels an axis in front."""
        import xarray as xr

        front = {}
        if first is not None:
            is_taken = first.name in (*self.dims, *self.coords)
            front = {f"{first.name}_" if is_taken else first.name: first.to_numpy()}
        array = xr.DataArray(values, self.coords, (*front, *self.axes, self.time), name)
        array = array.assign_coords(front)
        if isinstance(times, pd.MultiIndex):
            array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(times, self.time))
        elif times is not None:
            array = array.assign_coords({self.time: times.rename(self.time)})
        return array.transpose(*front, *self.dims)

    def laid_out(self, name: str, array: "xr.DataArray", length: int) -> np.ndarray:
        """Return another xarray's values with any axes of its own first, then those of this grid,
        then one of this `length`: the last of its own, unless it is a map of one parameter."""
        own = [dim for dim in array.dims if dim not in self.axes]
        last = own[-1:] if own and (length > 1 or array.sizes[own[-1]] == 1) else []
        labelled = {d: i for d, i in self.axes.items() if i is not None and d in array.indexes}
        try:
            array = array.sel(labelled)
        except KeyError:
            raise ValueError(
                f"{name} does not cover the grid of y; give it the same one."
            ) from None
        array = array.expand_dims([dim for dim in self.axes if dim not in array.dims])
        values = array.transpose(..., *self.axes, *last).to_numpy()
        return values if last else values[..., None]
