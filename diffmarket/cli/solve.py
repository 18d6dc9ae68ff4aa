"""`diffmarket solve`."""

import typer

import diffmarket as dm
from diffmarket.cli.common import AsJson, Settings, StudyName, Verify, load_study, print_json
from diffmarket.engine.display import as_text


def solve(
    study: StudyName, settings: Settings = None, verify: Verify = True, as_json: AsJson = False
) -> None:
    """Find the equilibrium of a study's market."""
    result = dm.solve(load_study(study, settings).market, verify=verify)
    if as_json:
        print_json(result.to_dict())
    else:
        print(as_text(result, most_rows=None))
    raise typer.Exit(0 if result.status.answered else 1)
