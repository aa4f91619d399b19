"""The `sglmm` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sglmm.errors import InputError
from sglmm.terminal import progress_shown

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def _root() -> None:
    """Spatial generalized linear mixed models: declare once, fit several ways, cross-check."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Folder for the map.", file_okay=False)] = Path(),
    seed: Annotated[int, typer.Option(help="Seed of the sampler.", min=0)] = 1,
) -> None:
    """Cross-check a BYM2 model of the North Carolina SIDS data, and save a map."""
    out.mkdir(parents=True, exist_ok=True)
    path = out / "sids_map.png"
    with progress_shown("Loading PyMC and the data", plain=True):
        from sglmm.demo import FORMULA, run_demo

        result = run_demo(path, seed)
    print(f"North Carolina SIDS, 100 counties: {FORMULA}, Poisson with a BYM2 field\n\n{result}\n\nSaved {path}")


def main() -> None:
    try:
        app()
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
