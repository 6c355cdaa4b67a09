"""Grids in xarray, in memory and in dask."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf
from processes import peak_gigabytes, run

N = 64
COORDS = {
    "time": pd.date_range("2000-01-01", periods=N, freq="MS"),
    "lat": [30.0, 0.0, -30.0],
    "lon": [0.0, 90.0, 180.0, 270.0],
}
GRID = xr.DataArray(direct.shocks(N, 3, 4).cumsum(0), COORDS, name="sst")
GRID[:, 1, 2] = np.nan
GRID[:5, 0, 1] = np.nan
CELL = {"lat": 30.0, "lon": 90.0}


@pytest.fixture(scope="module")
def fitted():
    return jf.fit(GRID, "1-L")


@pytest.mark.parametrize(
    ("method", "variable", "field"),
    [
        (lambda y: jf.fit(y, "1-L"), "d", lambda result: result.params.d),
        (lambda y: jf.lm_test(y, "1-L", 1), "pvalue", lambda result: result.pvalue),
        (lambda y: jf.local_whittle(y, 10), "d", lambda result: result.d),
        (lambda y: jf.dhf_test(y, 4, reps=19), "statistic", lambda result: result.statistics),
    ],
)
def test_a_grid_gives_maps(method, variable, field):
    result = method(GRID)
    maps = result.to_xarray()
    assert maps[variable].dims == ("lat", "lon")
    assert_allclose(maps[variable].sel(CELL), field(method(GRID.sel(CELL).to_numpy())), rtol=1e-6)
    assert (maps[variable].isnull() == (maps.status == 6)).all()
    assert maps.status.sel(lat=0, lon=180) == maps.status.sum() == 6
    assert "1 of 12 had no data" in str(result)
    assert result.to_frame().query("lat == 0 and lon == 180").status.item() == "no data"


def test_time_is_found_wherever_it_is_and_whatever_it_is_called():
    expected = jf.lm_test(GRID, "1-L", 1).to_xarray().z
    marked = GRID.rename(time="step").assign_coords(step=("step", range(N), {"axis": "T"}))
    for y in (
        GRID.transpose("lon", "time", "lat"),
        GRID.rename(time="when"),
        marked,
        GRID.to_dataset(),
    ):
        xr.testing.assert_allclose(
            jf.lm_test(y, "1-L", 1).to_xarray().z.transpose("lat", ...), expected
        )


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (xr.DataArray(GRID.to_numpy()), "is time is not clear"),
        (GRID[::-1], "not sorted"),
        (GRID.where(GRID.time != GRID.time[9]), "gaps.*2000-10-01 of lat = 30.0, lon = 0.0"),
        (xr.Dataset({"a": GRID, "b": GRID}), r"pass one, as in y\['a'\]"),
    ],
)
def test_grids_that_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        jf.robinson_test(y, "1-L", 1)


def test_series_come_back_on_the_grid(fitted):
    xr.testing.assert_allclose(fitted.fitted + fitted.residuals, GRID)
    ahead = fitted.forecast(2)
    assert ahead.mean.dims == GRID.dims
    xr.testing.assert_allclose(ahead.to_xarray()["mean"].transpose(*GRID.dims), ahead.mean)
    shuffled = GRID.transpose("lon", "time", "lat").isel(lat=[2, 0], lon=[3, 1, 0])
    found = fitted.forecast(2, y=shuffled).mean
    xr.testing.assert_allclose(
        found, ahead.mean.sel(lat=found.lat, lon=found.lon).transpose(*found.dims)
    )
    with pytest.raises(ValueError, match="matches no one series"):
        fitted.forecast(2, y=GRID.assign_coords(lat=[31.0, 0.0, -30.0]))


def test_a_map_of_nulls_is_aligned(fitted):
    nulls = fitted.to_xarray().d.fillna(0)
    result = jf.lm_test(GRID, "1-L", nulls.T.sortby("lat")).to_xarray()
    xr.testing.assert_allclose(result.d.fillna(0), nulls)


def test_the_map_is_drawn(fitted):
    ax = jf.plots.memory(fitted)
    drawn = ax.collections[0].get_array().filled(np.nan)
    assert_allclose(drawn, fitted.params.d[::-1, :, 0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    pyplot.close("all")


@pytest.mark.slow
def test_a_dask_array_is_read_chunk_by_chunk(fitted):
    sizes = []
    lazy = GRID.chunk(time=20, lat=2, lon=2)
    watch = lambda block: sizes.append(block.size) or block
    lazy.data = dask.array.map_blocks(watch, lazy.data, meta=np.empty((0, 0, 0)))
    found = jf.fit(lazy, "1-L")
    assert sum(sizes) == 2 * GRID.size
    xr.testing.assert_allclose(found.to_xarray(), fitted.to_xarray())
    xr.testing.assert_allclose(found.fitted, fitted.fitted)
    xr.testing.assert_allclose(found.forecast(2).mean, fitted.forecast(2).mean)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).loglik, found.loglik)


def test_a_block_of_nothing_but_land():
    assert (jf.lm_test(np.full((2, 2, N), np.nan), "1-L", 1).status == 6).all()
    assert np.isnan(jf.lm_test(np.full((1, 1, N), np.nan), "1-L", 1).pvalue).all()


@pytest.mark.slow
def test_apply_ufunc_on_a_cluster(tmp_path):
    script = tmp_path / "cluster.py"
    script.write_text("""
import numpy as np, xarray as xr, jaxfrac as jf
from dask.distributed import Client

def memory(block):
    return jf.local_whittle(block, 10).d

if __name__ == "__main__":
    values = np.random.default_rng(0).normal(size=(64, 4, 2))
    grid = xr.DataArray(values, dims=("time", "lat", "lon"))
    grid[:, :2] = np.nan
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None, host="127.0.0.1"):
        options = dict(input_core_dims=[["time"]], dask="parallelized", output_dtypes=[float])
        found = xr.apply_ufunc(memory, grid.chunk(lat=2), **options).compute()
    xr.testing.assert_allclose(found, jf.local_whittle(grid, 10).to_xarray().d)
    print(int(found.count()))
""")
    assert run(script, cwd=tmp_path).stdout.strip() == "4"


@pytest.mark.slow
def test_a_large_grid_is_copied_only_once():
    code = """
    import xarray as xr
    values = np.random.default_rng(0).standard_normal((600, 250, 400))
    values[:, :, 4:] = np.nan
    maps = jf.fit(xr.DataArray(values, dims=("time", "lat", "lon")), "1-L").to_xarray()
    assert abs(maps.d.mean()) < 0.02
    """
    assert peak_gigabytes(code) < 2


def test_stations_are_not_taken_for_years():
    coords = {"year": range(1900, 1900 + N), "station": ["101", "102", "103"]}
    y = xr.DataArray(GRID[..., 0].to_numpy(), coords).assign_coords(
        opened=("station", COORDS["time"][:3])
    )
    assert jf.lm_test(y, "1-L", 1).to_xarray().z.dims == ("station",)
