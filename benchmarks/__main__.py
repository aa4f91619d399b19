"""Runs us beside the peers, one process at a time, and prints a Markdown table.

uv run --group bench python -m benchmarks [NAME ...]
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.datasets import DATA

HERE = Path(__file__).parent
GPBOOST = (sys.executable, str(HERE / "peers" / "run_gpboost.py"), "{csv}")
R = ("Rscript", str(HERE / "peers" / "run_r.R"))
SAMPLERS = (sys.executable, "-m", "benchmarks.samplers")
COLD_START = (
    "import sys, pandas; from sglmm import adapters, catalogue;"
    "data = pandas.read_csv(sys.argv[1]).query('train == 1');"
    "adapters.laplace(catalogue.matern('z ~ x1 + x2', data, family='poisson', coords=('sx', 'sy'), nu=2.5)).summary()"
)


@dataclass(frozen=True)
class Case:
    simulated: str | None = None  # the workload to write as {csv}
    peer: str = ""
    command: tuple[str, ...] = ()
    ours: tuple[str, ...] = ()  # by default the run of the same name in `benchmarks.ours`
    needs_data: bool = False


CASES = {
    "binary4k": Case("binary4k", "GPBoost FITC 85", (*GPBOOST, "bernoulli", "fitc", "2.5", "85")),
    "poisson1k": Case("poisson1k", "GPBoost Vecchia 20", (*GPBOOST, "poisson", "vecchia", "2.5", "20")),
    "rough10k": Case("rough10k", "GPBoost Vecchia 20", (*GPBOOST, "bernoulli", "vecchia", "0.5", "20")),
    "covid": Case(None, "mgcv", (*R, "moran", str(DATA)), needs_data=True),
    "infant": Case(None, "TMB", (*R, "bym2", str(DATA)), needs_data=True),
    "poisson100k": Case("poisson100k", "mgcv bam 400", (*R, "bam", "{csv}", "poisson", "400")),
    "poisson100k-coarse": Case("poisson100k", "mgcv bam 400", (*R, "bam", "{csv}", "poisson", "400")),
    "towns1m": Case("towns1m", "GPBoost", (*GPBOOST, "bernoulli", "groups")),
    "towns1m-posterior": Case("towns1m", "GPBoost", (*GPBOOST, "bernoulli", "groups")),
    "leukaemia": Case(None, "mgcv, point estimate", (*R, "cox", str(DATA)), needs_data=True),
    "cox20k": Case("cox20k", "mgcv 200", (*R, "coxgam", "{csv}")),
    "pcod-iid": Case(None, "TMB", (*R, "pcod-iid", str(DATA)), needs_data=True),
    "pcod-ar1": Case(None, "TMB", (*R, "pcod-ar1", str(DATA)), needs_data=True),
    "new-process": Case(
        "poisson1k", "import pymc", (sys.executable, "-c", "import pymc"), (sys.executable, "-c", COLD_START, "{csv}")
    ),
    "nuts-matern": Case(None, "pm.sample", (*SAMPLERS, "matern", "textbook"), (*SAMPLERS, "matern", "ours")),
    "nuts-infant": Case(None, "pm.sample", (*SAMPLERS, "bym2", "textbook"), (*SAMPLERS, "bym2", "ours"), True),
    "gaussian155": Case(None, "our own laplace", (sys.executable, "-m", "benchmarks.ours", "gaussian155-laplace", "")),
    "pcod-iid-default": Case(needs_data=True),
    "pcod-ar1-default": Case(needs_data=True),
    "madagascar": Case(needs_data=True),
    "madagascar-laplace": Case(needs_data=True),
    "poisson1m": Case("poisson1m"),
    "towns7m": Case(),
    "lattice100k": Case(),
    "predict1m": Case("poisson100k"),
    "satellite": Case(needs_data=True),
    "satellite-default": Case(needs_data=True),
}


def run(command: tuple[str, ...]) -> dict[str, Any]:
    """The process's last line of JSON, with its peak memory. One that prints none is timed whole."""
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=HERE.parent) as process:
        assert process.stdout
        lines = [line for line in process.stdout if line.startswith("{")]
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: {' '.join(command)}")
    result = json.loads(lines[-1]) if lines else {"seconds": time.perf_counter() - start}
    return result | {"gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9}


def cells(result: dict[str, Any]) -> list[str]:
    formats = {"mspe": "MSPE {:.4f}", "loglik": "loglik {:.2f}", "rmse": "RMSE {:.2f}", "coverage": "coverage {:.1%}"}
    formats |= {"ess": "ESS {:.0f}", "cpu": "{:.2f} CPU s", "approx": "{}", "failed": "failed check: {}"}
    notes = "; ".join(text.format(result[key]) for key, text in formats.items() if result.get(key))
    return [f"{result['seconds']:.2f}", f"{result['gb']:.1f}", notes]


def main(names: list[str]) -> None:
    if strays := set(names) - set(CASES):
        raise SystemExit(f"Unknown: {', '.join(sorted(strays))}. Choose from: {', '.join(CASES)}.")
    print("| workload | seconds | GB | result | peer | seconds | GB | result | times faster |\n" + "| --- " * 9 + "|")
    done: dict[tuple[str, ...], dict[str, Any]] = {}
    run((sys.executable, "-m", "benchmarks.compiling"))
    with tempfile.TemporaryDirectory() as folder:
        for name in names or CASES:
            case, csv = CASES[name], Path(folder, f"{CASES[name].simulated}.csv")
            if case.needs_data and not DATA.is_dir():
                print(f"{name} is skipped: set SGLMM_DATA to the published data sets.", file=sys.stderr)
                continue
            if case.simulated and not csv.exists():
                # In another process: on Linux a child's peak memory starts from its parent's.
                run((sys.executable, "-m", "benchmarks.workloads", case.simulated, str(csv)))
            ours, peer = (
                tuple(part.replace("{csv}", str(csv)) for part in command)
                for command in (case.ours or (sys.executable, "-m", "benchmarks.ours", name, "{csv}"), case.command)
            )
            own, rest = run(ours), [""] * 5
            if peer and shutil.which(peer[0]):
                other = done[peer] = done.get(peer) or run(peer)
                ratio = other.get("cost", other["seconds"]) / own.get("cost", own["seconds"])
                rest = [case.peer, *cells(other), f"{ratio:.2f}"]
            elif peer:
                rest[0] = f"{peer[0]} is not installed"
            print("| " + " | ".join([name, *cells(own), *rest]) + " |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
