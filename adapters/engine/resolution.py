"""Settles how each field is represented, and finds the optimum under that representation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from sglmm._core.arrays import Floats
from sglmm._core.checks import Check
from sglmm._core.errors import NumericalError
from sglmm.adapters.approx import Approx, Approximation
from sglmm.adapters.contract.block import Block
from sglmm.adapters.contract.term import LatentTerm, Review
from sglmm.adapters.engine.identifiability import identifiability_checks
from sglmm.adapters.engine.optimum import Optimum, find_optimum
from sglmm.adapters.engine.ranking import rank_errors
from sglmm.adapters.engine.search import Evaluation, Objective, bfgs, first_evaluation
from sglmm.adapters.engine.system import System
from sglmm.adapters.engine.trials import SHORT_RANGE, Trials
from sglmm.adapters.graph.blocks import plain_blocks
from sglmm.adapters.graph.fields import choices_by_field
from sglmm.adapters.graph.model import LatentGaussianModel

# A maximum this far below the highest is outside a 95% region, and has about a twentieth of the posterior.
_RULED_OUT = 3.0
_LARGE = 50_000  # latent values in a rough search, from which each step on a finer field is worth several to avoid

type Start = tuple[Evaluation, Floats]  # with an estimate of the inverse curvature
type Team = tuple[LatentTerm, ...]  # fields that are reviewed and refined as one


@dataclass(frozen=True)
class Resolved:
    optimum: Optimum
    approx: dict[str, Approximation]
    blocks: dict[LatentTerm, list[Block]]
    run_checks: Callable[[], list[Check]]  # put off, since a fit that goes on to correct itself has no use for them
    rank_errors: dict[str, pd.DataFrame]

    @cached_property
    def checks(self) -> list[Check]:
        return self.run_checks()


def resolve(lgm: LatentGaussianModel, approx: Approx, kind: type[Objective] = Objective) -> Resolved:
    """Fit, see whether each approximation was fine enough, and fit again where it was not."""
    fields = _Fields(lgm, approx)
    start = fields.refine_roughly(kind)
    for round_ in count():
        optimum, rivals = _best_of_rivals(_optimum(fields.system, start, kind))
        # After two rounds an approximation may only grow, so the rounds end.
        reviews = {team: fields.review(team, optimum, may_shrink=round_ < 2) for team in fields.teams()}
        changes = {field: review.better for team, review in reviews.items() for field in team}
        # A finer field has more spikes, and each costs more to fail at.
        if optimum.is_discontinuous or not fields.replace(changes, optimum.evaluation):
            break
        start = None if optimum.is_undetermined.any() else (optimum.evaluation, optimum.inverse)

    def run_checks() -> list[Check]:
        checks = [check for review in reviews.values() for check in review.checks]
        is_resolved = all(check.ok for check in checks) and not any(each.is_too_coarse for each in reviews.values())
        checks += [*rivals, *identifiability_checks(optimum)]
        for field, blocks in fields.blocks.items():
            checks += field.structure_checks(Trials(optimum, blocks), is_resolved)
        return checks

    listed = {field.name: used for field, used in fields.used.items() if field.has_choice}
    return Resolved(optimum, listed, fields.blocks, run_checks, fields.rank_errors)


class _Fields:
    """Each field's current approximation, and the system that they make."""

    def __init__(self, lgm: LatentGaussianModel, approx: Approx) -> None:
        self._lgm, self.choices, self._plain = lgm, choices_by_field(lgm.fields.values(), approx), plain_blocks(lgm)
        self.rank_errors: dict[str, pd.DataFrame] = {}
        choice: Any
        for field, choice in self.choices.items():
            if choice != "auto" and choice.cross_validates:
                errors = self.rank_errors[field.name] = rank_errors(field, choice, lgm)
                self.choices[field] = replace(choice, rank=int(errors["error"].idxmin()))
        self.blocks: dict[LatentTerm, list[Block]] = {}
        self.used: dict[LatentTerm, Approximation] = {}
        if not self.replace({field: field.first_approximation(choice) for field, choice in self.choices.items()}):
            self.system = System(lgm, self._plain)

    def replace(self, changes: Mapping[LatentTerm, Approximation | None], near: Evaluation | None = None) -> bool:
        for field, approx in changes.items():
            if approx:
                values = near.marginal.matrices.values[self.blocks[field][0]] if near else None
                self.blocks[field], self.used[field] = field.blocks_near(approx, values), approx
        if changed := any(changes.values()):
            self.system = System(self._lgm, [*self._plain, *(b for blocks in self.blocks.values() for b in blocks)])
        return changed

    def teams(self) -> list[Team]:
        teams: list[list[LatentTerm]] = []
        for field, used in self.used.items():
            alike = (t for t in teams if (self.choices[t[0]], self.used[t[0]]) == (self.choices[field], used))
            if team := next((each for each in alike if each[0].is_reviewed_with(field, used)), None):
                team.append(field)
            else:
                teams.append([field])
        return [tuple(team) for team in teams]

    def review(self, team: Team, optimum: Optimum, may_shrink: bool) -> Review:
        first, *partners = team
        trials = Trials(optimum, [block for field in team for block in self.blocks[field]], partners)
        return first.review(trials, self.choices[first], self.used[first], may_shrink)

    def refine_roughly(self, kind: type[Objective]) -> Start | None:
        """A rough search, along which some approximations follow the parameters. Returns where it ended."""
        following = [field for field, used in self.used.items() if field.follows_search(self.choices[field], used)]
        if not following:
            return None

        def finer(at: Evaluation, has_ended: bool) -> dict[LatentTerm, Approximation | None]:
            values = at.marginal.matrices.values
            return {
                f: f.refined(self.choices[f], self.used[f], values[self.blocks[f][0]], has_ended) for f in following
            }

        evaluation, inverse = first_evaluation(self.system, self.system.starts(), kind), None
        while True:
            evaluation, inverse = bfgs(
                evaluation, inverse, tolerance=0.1, until=lambda at: any(finer(at, False).values())
            )
            if self.system.sparse_size > _LARGE and any(finer(evaluation, True).values()):
                evaluation, inverse = _along_ridges(evaluation, inverse)
            if not self.replace(finer(evaluation, True), evaluation):
                return evaluation, inverse
            try:
                evaluation = evaluation.under(self.system)
            except NumericalError:
                return None


def _along_ridges(evaluation: Evaluation, inverse: Floats) -> Start:
    """With much data a rough search can stop far along a narrow ridge. The measured curvature shows the way on."""
    curvatures, axes = np.linalg.eigh(Optimum(evaluation, inverse).curvature)
    # A ridge can be straight there, or curve upward. It is then taken to have a standard error of one.
    return bfgs(evaluation, axes / np.maximum(curvatures, 1) @ axes.T, tolerance=0.1)


def _optimum(system: System, earlier: Start | None, kind: type[Objective]) -> Optimum:
    if earlier is not None:
        try:
            evaluation, inverse = earlier
            return find_optimum(
                evaluation if evaluation.objective.system is system else evaluation.under(system), inverse
            )
        except NumericalError:
            pass
    start = system.starts()
    optimum = find_optimum(first_evaluation(system, start, kind))
    if optimum.is_discontinuous or not optimum.is_undetermined.any():
        return optimum
    # A variance can vanish on the way, at a range or a noise that was far off, and its plateau has no way back.
    size = optimum.hyper.size
    stuck = optimum.is_undetermined[:size] & ~optimum.hyper.has_two_limits
    restarts = [np.where(stuck, start, optimum.evaluation.x[:size]), system.starts(SHORT_RANGE)] if stuck.any() else []
    for restart in (theta for theta in restarts if not np.array_equal(theta, start)):
        other = bfgs(first_evaluation(system, restart, kind), tolerance=1e-2)
        if other[0].value > optimum.evaluation.value + 1e-3:
            return find_optimum(*other)
    return optimum


def _best_of_rivals(optimum: Optimum) -> tuple[Optimum, list[Check]]:
    """Searches again wherever a block expects another maximum. A rival that the data cannot rule out fails a check."""
    checks, hyper, tried = [], optimum.hyper, set()
    for block in optimum.system.blocks:
        here = optimum.evaluation
        changes = block.rival_values(here.marginal.matrices.values[block])
        if not changes or block.variable in tried or optimum.is_discontinuous:
            continue
        tried.add(block.variable)
        there = hyper.start([(block.parameters[name], value) for name, value in changes.items()])
        moved = np.flatnonzero(there != hyper.start([]))
        x = here.x.copy()
        x[moved] = there[moved]
        try:
            other, inverse = bfgs(here.at(x), optimum.inverse, tolerance=1e-2)
        except NumericalError:
            continue
        if not moved.size or (other.x - here.x)[moved] @ (x - here.x)[moved] < 0.5 * np.square(x - here.x).sum():
            continue  # it came back
        gap = abs(other.value - here.value)
        found = hyper.table(np.array([here.x, other.x])[:, : hyper.size])[:, hyper.rows.index(hyper.names[moved[0]])]
        if other.value > here.value:
            optimum = find_optimum(other, inverse)
        if gap < _RULED_OUT and np.abs(other.x - here.x)[moved[0]] > np.sqrt(optimum.inverse[moved[0], moved[0]]):
            finding = (
                f"{hyper.names[moved[0]]!r} has two maxima, near {found[0]:.2g} and {found[1]:.2g}, whose log "
                f"densities differ by only {gap:.1f}. Its interval describes the higher one."
            )
            remedy = "Give it a prior that allows one of them only, such as pm.Beta.dist(1, 1)."
            checks.append(Check("modes", False, finding, remedy))
    return optimum, checks
