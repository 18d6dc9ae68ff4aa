"""Subjects whose numbers are known in closed form."""

import numpy as np
import pytest
import xarray as xr

import diffmarket as dm

#: Price takers: the price is 300 / (1/0.1 + 1/0.2) = 20, and outputs are 200 and 100.
STUDY = """# Costs & <b>loads</b>.
market = "two-stage"
strategic = "none"
cost = { "<script>alert(1)</script>" = 0.1, '$\\frac$ <img src="x">' = 0.2 }
demand = { "</svg>東京" = 100, City = 200 }

[sweep]
"demand.City" = { from = -100, to = 400, points = 11 }
"""


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "takers.toml"
    path.write_text(STUDY, encoding="utf-8")
    return dm.read_study(path)


@pytest.fixture(scope="session")
def triangle():
    """Equal reactances, and 150 MW of load at bus 30. Line 2 carries two thirds of what bus 10
    sends and a third of what bus 20 does, so its limit of 80 MW binds at 90 and 60 MW. One more MW
    of load takes -1 and +2 of them: the prices are 10, 30 and 50, and the limit is worth 60."""
    return dm.Nodal(
        buses={"id": [10, 20, 30], "load": [0, 0, 150]},
        lines={
            "from": [10, 10, 20],
            "to": [20, 30, 30],
            "reactance": [1, 1, 1],
            "limit": [500, 80, 500],
        },
        generators={"bus": [10, 20], "cost_linear": [10, 30], "max": [200, 200]},
    )


@pytest.fixture(scope="session")
def made_up():
    """Makes a sweep over the given axes whose `spread` is a function of them."""

    def make(axes, spread, failed=None):
        grids = [xr.DataArray(np.asarray(x), dims=name) for name, x in axes.items()]
        grids = xr.broadcast(*grids)
        bad = xr.zeros_like(grids[0], bool) | (failed(*grids) if failed else False)
        status = bad.copy(data=np.array(["solved", "no-equilibrium"], object)[bad.values * 1])
        values = (0.0 * bad + spread(*grids)).where(~bad).assign_attrs(units="$/MWh")
        coords = {name: (name, np.asarray(x), {"units": ""}) for name, x in axes.items()}
        return xr.Dataset({"status": status, "spread": values}, coords)

    return make
