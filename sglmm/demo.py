"""The demonstration: sudden infant deaths in North Carolina's counties, 1974 to 1978."""

from pathlib import Path

import geopandas
import libpysal
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from sglmm import catalogue
from sglmm.adapters import Fit
from sglmm.comparison.run import CrossCheck, crosscheck

FORMULA = "deaths ~ nonwhite + offset(log(expected))"


def read_counties() -> geopandas.GeoDataFrame:
    """libpysal's copy of the data, with the deaths expected at the state's rate."""
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp")).set_index("NAME")
    return counties.assign(
        deaths=counties["SID74"],
        expected=counties["BIR74"] * counties["SID74"].sum() / counties["BIR74"].sum(),
        nonwhite=counties["NWBIR74"] / counties["BIR74"],
    )


def run_demo(map_path: Path, seed: int) -> CrossCheck:
    counties = read_counties()
    result = crosscheck(catalogue.car(FORMULA, counties, family="poisson", kind="bym2"), seed=seed)
    risk_map(counties, result.fits["quadrature"]).savefig(map_path, dpi=150)
    return result


def risk_map(counties: geopandas.GeoDataFrame, fit: Fit) -> Figure:
    risk = counties[["geometry"]].join(fit.predict(exceed=1.0, offset=False))
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    figure.suptitle("Sudden infant deaths in North Carolina, 1974–78 (BYM2 model)")
    panels = (
        ("mean", "Risk relative to the state's", {"cmap": "PuOr_r", "norm": LogNorm(1 / 3, 3)}, [1 / 3, 0.5, 1, 2, 3]),
        ("p_exceed", "Probability that it exceeds 1", {"cmap": "viridis", "vmin": 0, "vmax": 1}, [0, 0.5, 1]),
    )
    for axes, (column, title, colours, ticks) in zip(figure.subplots(2), panels, strict=True):
        legend = {"ticks": ticks, "format": "%.2g", "shrink": 0.85}
        risk.plot(column, ax=axes, edgecolor="0.4", linewidth=0.3, legend=True, legend_kwds=legend, **colours)
        figure.axes[-1].minorticks_off()
        axes.set(title=title, aspect=1.23)  # a degree of longitude is shorter than one of latitude here
        axes.set_axis_off()
    return figure
