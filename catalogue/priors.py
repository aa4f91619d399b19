"""Named parameters, and their priors: penalised-complexity ones by default (Simpson and others, 2017)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import rvs_in_graph
from pytensor.tensor.random.basic import ExponentialRV, InvGammaRV, NormalRV
from pytensor.tensor.random.op import RandomVariable

from sglmm._core.arrays import Floats
from sglmm._core.errors import InputError, unknown
from sglmm._core.graphs.internals import LabelledRV
from sglmm._core.graphs.program import evaluate

# In units of the linear predictor: 1 on a log or logit scale, the response's sd for a Gaussian.
INTERCEPT_SD = 5.0
SLOPE_SD = 2.5


def _tail_rate(name: str, limit: float, prob: float) -> np.float64:
    if not isinstance(limit, Real) or not 0 < limit < np.inf:
        raise InputError(f"{name} must be a positive number, not {limit!r}.")
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise InputError(f"prob must lie strictly between 0 and 1, not {prob!r}.")
    return np.float64(-np.log(prob))


def pc_sd(above: float, prob: float) -> Any:
    """The penalised-complexity prior of a standard deviation, with P(sd > `above`) = `prob`.

    Parameters
    ----------
    above : float
        A value that the standard deviation is unlikely to exceed.
    prob : float
        The chance that it does.

    Returns
    -------
    distribution
        An exponential PyMC `.dist()`, for an entry's `priors=`.

    Examples
    --------
    >>> import pandas as pd
    >>> from sglmm import catalogue
    >>> herds = pd.DataFrame({"ill": [2, 9, 4, 15, 7, 12], "size": 20, "herd": list("abcdef")})
    >>> priors = {"sd_herd": catalogue.pc_sd(1, 0.01)}
    >>> model = catalogue.glmm("ill ~ (1 | herd)", herds, family="binomial", trials="size", priors=priors)
    """
    rate = _tail_rate("above", above, prob)
    return pm.Exponential.dist(scale=above / rate)


def pc_range(below: float, prob: float) -> Any:
    """The penalised-complexity prior of a Matérn range in the plane, with P(range < `below`) = `prob`.

    Parameters
    ----------
    below : float
        A length that the range is unlikely to fall short of, in the coordinates' units, or in km for degrees.
    prob : float
        The chance that it does.

    Returns
    -------
    distribution
        A PyMC `.dist()` under which 1/range is exponential, for an entry's `priors=`.

    Examples
    --------
    >>> from sglmm import catalogue
    >>> wells = {"x": [0, 4, 9, 2], "y": [0, 7, 3, 5], "depth": [3.1, 4.5, 2.2, 4.0]}
    >>> priors = {"range": catalogue.pc_range(2, 0.05)}
    >>> model = catalogue.matern("depth ~ 1", wells, coords=("x", "y"), priors=priors)
    """
    return pm.InverseGamma.dist(np.float64(1), _tail_rate("below", below, prob) * below)


class PCPrecisionRV(LabelledRV):
    name = "pc_precision"
    signature = "()->()"
    dtype = "float64"
    label = "PCPrecision"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any, **_: Any) -> Any:
        rate, size = arguments
        return np.asarray(rng.exponential(1 / rate, size)) ** -2.0


class PCPrecision(PositiveContinuous):
    """The law of x when 1/√x is exponential with the given rate."""

    rv_op = PCPrecisionRV()

    @classmethod
    def dist(cls, rate: Any, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor_variable(rate)], **kwargs)

    def support_point(rv: Any, size: Any, rate: Any) -> Any:
        return pt.full_like(rv, (rate / np.log(2)) ** 2)

    def logp(value: Any, rate: Any) -> Any:
        density = pt.log(rate / 2) - 1.5 * pt.log(value) - rate / pt.sqrt(value)
        return check_parameters(pt.switch(value > 0, density, -np.inf), rate > 0, msg="rate > 0")


@dataclass(frozen=True)
class Parameter:
    """A scalar parameter of a `Family`, with its default prior and its support.

    Parameters
    ----------
    name : str
        Its row in the summary, and its key in `priors=`.
    prior : distribution or callable
        The default prior, made with a PyMC `.dist()`. Or a function that makes one from the unit of the linear
        predictor, which is the response's standard deviation under the identity link, and otherwise 1.
    support : (float, float)
        The interval in which it lies. A prior that reaches outside it is refused.

    Examples
    --------
    >>> import pymc as pm
    >>> from sglmm import catalogue
    >>> catalogue.Parameter("power", pm.Uniform.dist(1, 2), support=(1, 2)).support
    (1, 2)
    """

    name: str
    prior: Any
    support: tuple[float, float] = (0.0, np.inf)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A parameter's name must be text, not {self.name!r}.")
        limits: Any = self.support
        if (
            np.shape(limits) != (2,)
            or not all(isinstance(limit, Real) for limit in limits)
            or not limits[0] < limits[1]
        ):
            raise InputError(f"The support of {self.name!r} must be (lower, upper), not {limits!r}.")

    def suited_to(self, responses: Floats) -> "Parameter":
        """The same, with its default prior made for these values of the response."""
        return self


class SizedParameter(Parameter):
    """One whose unit is a power of the response's, under any link. Its prior is a function of the response's mean."""

    def suited_to(self, responses: Floats) -> Parameter:
        return Parameter(self.name, self.prior(responses.mean()), self.support)


# A default prior puts this chance beyond a limit: two units of the predictor, or a twentieth of the map.
_TAIL = 0.05


def standard_deviation(name: str) -> Parameter:
    return Parameter(name, lambda unit: pc_sd(2 * unit, _TAIL))


def precision(name: str) -> Parameter:
    """One over a variance, with the prior that `standard_deviation` implies."""
    return Parameter(name, lambda unit: PCPrecision.dist(_tail_rate(name, unit, _TAIL) / (2 * unit)))


def proportion(name: str) -> Parameter:
    return Parameter(name, lambda unit: pm.Beta.dist(1.0, 1.0), (0.0, 1.0))


def rescaled(parameter: Parameter, typical: float) -> Parameter:
    """The scale of a term that is multiplied by values of this size, whose product is to keep the default prior."""
    return replace(parameter, prior=lambda unit: parameter.prior(unit / typical))


def matern_range(name: str, extent: float) -> Parameter:
    return Parameter(name, lambda unit: pc_range(extent / 20, _TAIL))


class Priors:
    """Declares a model's parameters under the user's priors, or else under the defaults."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError("priors must be a dict, such as {'sigma': catalogue.pc_sd(1, 0.05)}.")
        self._given = dict(given or {})
        self.declared: list[str] = []
        for name, prior in self._given.items():
            _require_scalar_distribution(name, prior)

    def declare(self, parameter: Parameter, unit: float) -> Any:
        """The parameter's variable. Terms that name the same parameter share it."""
        model, name = pm.modelcontext(None), parameter.name
        if name in self.declared:
            return model[name]
        self.declared.append(name)
        prior = self._given.get(name)
        if prior is None:
            prior = parameter.prior(unit) if callable(parameter.prior) else parameter.prior
            _require_scalar_distribution(name, prior)
        _require_support(parameter, prior)
        # Registering names a variable, so the prior is cloned and stays free for another model.
        variable = model.register_rv(change_dist_size(prior, ()), name)
        return variable if name in self._given else _with_defaults(variable, {0: prior})

    def coefficients(
        self, rows: list[str], design: Floats, centre: float, unit: float, prefix: str = "", widening: Any = 1.0
    ) -> Any:
        """`beta`. The default intercept prior holds at the covariates' means, so centring them changes nothing."""
        name, dim, intercept = (prefix + each for each in ("beta", "coefficient", "Intercept"))
        self.declared += rows
        has_intercept = intercept in rows
        means = design.mean(axis=0)
        spread = np.sqrt(np.einsum("ij,ij->j", *[design - means * has_intercept] * 2) / len(design))
        mean, sd = np.zeros(len(rows)), SLOPE_SD * unit * widening / np.where(spread > 0, spread, 1)
        if not has_intercept:
            # The columns must then reach the response's level by themselves.
            sd *= (INTERCEPT_SD + abs(centre) / unit) / SLOPE_SD
        for j, row in enumerate(rows):
            if row in self._given:
                mean[j], sd[j] = _normal_parameters(row, self._given[row])
        # The intercept's prior is a matter of the covariates' origin, so only the slopes' are judged.
        slopes = {j: (mean[j], sd[j]) for j, row in enumerate(rows) if row not in (*self._given, intercept)}
        if not has_intercept or intercept in self._given:
            return _with_defaults(pm.Normal(name, mean, sd, dims=dim), slopes)
        first = rows.index(intercept)
        mean[first], sd[first] = centre - means @ mean, INTERCEPT_SD * unit
        if len(rows) == 1:
            return pm.Normal(name, mean, sd, dims=dim)
        root = np.diag(sd)
        root[first] = np.where(np.arange(len(rows)) == first, sd, -means * sd)
        lower = np.linalg.qr(root.T, mode="r").T
        beta = pm.MvNormal(name, mean, chol=lower * np.sign(lower.diagonal()), dims=dim)
        return _with_defaults(beta, slopes)

    def refuse_unused(self) -> None:
        for name in self._given:
            if name not in self.declared:
                raise unknown("parameter in priors", name, self.declared)


def _with_defaults(variable: Any, priors: dict[int, Any]) -> Any:
    """Marks the elements whose prior the user did not choose, each with its law or its normal mean and sd."""
    variable.tag.default_priors = priors
    return variable


def _require_scalar_distribution(name: str, prior: Any) -> None:
    node = getattr(prior, "owner", None)
    if node is None or not isinstance(node.op, RandomVariable | MeasurableOp):
        raise InputError(
            f"The prior of {name!r} must be a PyMC distribution made with .dist(), not {prior!r}. "
            f"To fix a value, use pm.do(model, {{{name!r}: value}})."
        )
    if prior.ndim or not prior.dtype.startswith("float") or rvs_in_graph(node.inputs):
        raise InputError(f"The prior of {name!r} must be one continuous distribution with fixed parameters.")


def _require_support(parameter: Parameter, prior: Any) -> None:
    lower, upper = parameter.support
    if (lower, upper) == (0, np.inf) and isinstance(prior.owner.op, ExponentialRV | InvGammaRV):
        return  # building the density takes as long as a small fit's search
    outside = np.array([lower - 1e-6, lower - 1, upper + 1e-6, upper + 1])
    if (evaluate(pm.logp(prior, outside[np.isfinite(outside)])) > -np.inf).any():
        rules = {(0.0, np.inf): "positive, as pm.HalfNormal.dist is", (0, 1): "between 0 and 1, as pm.Beta.dist is"}
        rule = rules.get((lower, upper), f"between {lower:g} and {upper:g}. pm.Truncated.dist can confine it")
        raise InputError(f"The prior of {parameter.name!r} must be {rule}.")


def _normal_parameters(name: str, prior: Any) -> tuple[float, float]:
    if not isinstance(prior.owner.op, NormalRV):
        raise InputError(f"{name!r} is a coefficient, and coefficients take pm.Normal.dist priors only.")
    mean, sd = (float(evaluate(parameter)) for parameter in prior.owner.op.dist_params(prior.owner))
    if not (np.isfinite(mean) and 0 < sd < np.inf):
        raise InputError(f"The prior of {name!r} needs a finite mean and a positive, finite sigma.")
    return mean, sd
