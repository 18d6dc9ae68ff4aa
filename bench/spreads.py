"""`spreads` on a year of NYISO five-minute prices for 15 zones, beside pandas only reading them."""

from bench import harness  # isort: skip

import tempfile
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import diffmarket as dm

ZONES = [f"ZONE {letter}" for letter in "ABCDEFGHIJKLMNO"]
EASTERN = "America/New_York"


def year_of_prices():
    """Each report's rows by local day, and the first zone's hourly spreads."""
    random = np.random.default_rng(0)
    reports, hourly = {}, []
    for report, minutes, spelling in ("damlbmp", 60, "%H:%M"), ("realtime", 5, "%H:%M:%S"):
        edges = pd.date_range("2024-01-01", "2025-01-01", freq=f"{minutes}min", tz=EASTERN)
        stamps = (edges[:-1] if report == "damlbmp" else edges[1:]).tz_localize(None)
        prices = random.normal(40, 15, (3, len(stamps) * len(ZONES))).round(2)
        rows = pd.DataFrame(
            {
                "Time Stamp": stamps.strftime(f"%m/%d/%Y {spelling}").repeat(len(ZONES)),
                "Name": np.tile(ZONES, len(stamps)),
                "PTID": np.tile(61750 + np.arange(len(ZONES)), len(stamps)),
                "LBMP ($/MWHr)": prices[0],
                "Marginal Cost Losses ($/MWHr)": prices[1],
                "Marginal Cost Congestion ($/MWHr)": prices[2],
            }
        )
        days = rows.groupby(edges[:-1].tz_localize(None).normalize().repeat(len(ZONES)))
        quoting = 0 if report == "damlbmp" else 2  # as NYISO has it: text in quotation marks
        reports[report] = {
            f"{day:%Y%m%d}": part.to_csv(index=False, quoting=quoting, lineterminator="\r\n")
            for day, part in days
        }
        hourly.append(prices[0, :: len(ZONES)].reshape(-1, 60 // minutes).mean(axis=1))
    return reports, hourly[0] - hourly[1]


def layouts(folder, reports):
    """The same rows as daily files, as monthly archives and as a file a market."""
    daily, monthly, yearly = [], {}, []
    for report, days in reports.items():
        for day, text in days.items():
            daily.append(folder / f"{day}{report}_zone.csv")
            daily[-1].write_bytes(text.encode())
            path = monthly.setdefault((report, day[:6]), folder / f"{day}{report}_zone_csv.zip")
            with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.write(daily[-1], daily[-1].name)
        first, *rest = days.values()
        yearly.append(folder / f"2024{report}_zone.csv")
        yearly[-1].write_bytes((first + "".join(x.partition("\n")[2] for x in rest)).encode())
    return {"daily CSV": daily, "monthly zip": list(monthly.values()), "yearly CSV": yearly}


def read_with_pandas(paths, engine):
    rows = 0
    for path in paths:
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                members = map(archive.open, archive.namelist())
                rows += sum(len(pd.read_csv(member, engine=engine)) for member in members)
        else:
            rows += len(pd.read_csv(path, engine=engine))
    return rows


def compare(paths, expected):
    works = [partial(dm.spreads, paths, ZONES[0]), partial(dm.rank_locations, paths)]
    works += [partial(read_with_pandas, paths, engine) for engine in ("c", "pyarrow")]
    (ours, result), (ranked, ranking), *baselines = harness.in_turn(works, 4)
    np.testing.assert_allclose(result.hourly.spread, expected, atol=1e-10)
    np.testing.assert_allclose(ranking.table.mean_spread[ZONES[0]], expected.mean())
    cells = [len(paths), f"{ours:.2f}"]
    for theirs, rows in baselines:
        assert rows == len(expected) * len(ZONES) * 13
        cells += [f"{theirs:.2f}", f"{ours / theirs:.1f}"]
    return [*cells, f"{ranked:.2f}"]


def main():
    harness.print_machine()
    reports, expected = year_of_prices()
    with tempfile.TemporaryDirectory() as folder:
        found = layouts(Path(folder), reports)
        rows = [[name, *compare(paths, expected)] for name, paths in found.items()]
    baselines = ["`read_csv` (s)", "ratio", "with the pyarrow engine (s)", "ratio"]
    harness.print_table(["layout", "files", "`spreads` (s)", *baselines, "`--rank` (s)"], rows)


if __name__ == "__main__":
    main()
