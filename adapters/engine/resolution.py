"""Settles how each field is represented, and finds the peak under that representation."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sglmm.adapters.approx import Approx, Approximation, Choice, Eigen, Exact
from sglmm.adapters.blocks.base import Block
from sglmm.adapters.blocks.build import choices_by_field, field_blocks, is_matern, plain_blocks
from sglmm.adapters.blocks.matern import EXACT_SITES, Projected, landmark_count, rank_for_share, sites_of
from sglmm.adapters.engine.peak import Peak, find_peak
from sglmm.adapters.engine.search import Probe, Surface, climb, first_probe
from sglmm.adapters.engine.system import System
from sglmm.adapters.graph.form import Form
from sglmm.adapters.results.checks import Check, verdict
from sglmm.errors import NumericalError

# Expected shifts from the exact fit, in standard errors.
AUTO_AIM = 0.2
CHOSEN_LIMIT = 1.0
_FIRST_RANK = 64
_LARGEST_EXACT = 2500  # sites
_LARGEST_BASIS = 6e7  # sites × landmarks


@dataclass(frozen=True)
class Resolved:
    peak: Peak
    approx: dict[str, Approximation]
    checks: list[Check]


def resolve(form: Form, approx: Approx) -> Resolved:
    """Fit, see whether each rank was enough, and fit again with more where the choice is ours."""
    choices = choices_by_field(form.fields, approx)
    plain = plain_blocks(form)
    built = {field: field_blocks(field, _first(field, choice), form) for field, choice in choices.items()}
    peak, rounds = None, 0
    while True:
        peak = _peak(System(form, [*plain, *(block for blocks, _ in built.values() for block in blocks)]), peak)
        checks, changes = [], {}
        for field, ((block, *_), used) in built.items():
            if not (isinstance(used, Eigen) and isinstance(block, Projected)):
                continue
            choice = choices[field]
            if isinstance(choice, Eigen) and not isinstance(choice.rank, Integral):
                range_ = float(peak.probe.marginal.setting.values[block][1])
                needed = rank_for_share(field, range_, choice.rank)
                if needed > used.rank or (needed < used.rank and rounds < 2):
                    changes[field] = Eigen(needed)
                    continue
            shift = _expected_shift(peak, block)
            if choice == "auto" and shift > AUTO_AIM and (larger := _larger(field, used)):
                changes[field] = larger
            checks.append(_rank_check(field, used, shift, AUTO_AIM if choice == "auto" else CHOSEN_LIMIT))
        if not changes:
            return Resolved(peak, {field.name: used for field, (_, used) in built.items()}, checks)
        built |= {field: field_blocks(field, change, form) for field, change in changes.items()}
        rounds += 1


def _first(field: Any, choice: Choice) -> Approximation:
    if isinstance(choice, str):
        return Eigen(_FIRST_RANK) if is_matern(field) and len(sites_of(field)) > EXACT_SITES else Exact()
    if isinstance(choice, Eigen) and not isinstance(choice.rank, Integral):
        return Eigen(rank_for_share(field, None, choice.rank))
    return choice


def _larger(field: Any, used: Eigen) -> Approximation | None:
    sites, rank = len(sites_of(field)), 2 * int(used.rank)
    landmarks = landmark_count(field, rank)
    if landmarks > 0.7 * sites and sites <= _LARGEST_EXACT:
        return Exact()
    return Eigen(rank) if sites * landmarks <= _LARGEST_BASIS and landmarks <= _LARGEST_EXACT else None


def _peak(system: System, earlier: Peak | None) -> Peak:
    if earlier is not None and not earlier.is_flat.any():
        try:
            return find_peak(_carried_over(earlier, system), earlier.inverse)
        except NumericalError:
            pass
    start = system.starts()
    peak = find_peak(first_probe(system, start))
    if peak.is_flat.any() and not np.array_equal(shorter := system.starts(range_share=0.15), start):
        # A field can vanish at one range and yet be plain to see at a shorter one.
        other = climb(first_probe(system, shorter))
        if other[0].value > peak.probe.value + 1e-3:
            return find_peak(*other)
    return peak


def _carried_over(peak: Peak, system: System) -> Probe:
    old = peak.probe.surface
    return Surface(system, old.tilt_root, old.centre).probe(peak.probe.x, peak.probe.marginal.mode)


def _expected_shift(peak: Peak, block: Projected) -> float:
    """How far the exact fit's estimates would lie from these, at most, in standard errors.

    One Newton step is taken on all the landmarks' eigenvectors. What it moves is then scaled up by the
    variance that even they leave out.
    """
    richer = Projected(block.variable, block.geometry.landmarks)
    blocks: list[Block] = [richer if other is block else other for other in peak.system.blocks]
    system = System(peak.system.form, blocks)
    try:
        probe = _carried_over(peak, system)
        step = peak.covariance @ probe.gradient
    except NumericalError:
        return np.inf
    moved = system.coefficients(probe.marginal.mode) - peak.coefficients + peak.coefficient_slopes @ step
    errors = np.sqrt(peak.joint_covariance.diagonal())
    shifts = np.abs(np.concatenate([moved, step[: peak.hyper.size]]))[errors > 0] / errors[errors > 0]
    range_ = float(probe.marginal.setting.values[richer][1])
    before, after = block.projection(range_).left_out, richer.projection(range_).left_out
    shift = float(shifts.max(initial=0)) * (before / max(before - after, 1e-12) if before > 1e-9 else 1)
    if peak.is_flat.any():
        # A step cannot leave a boundary, so look afresh for a field that the lower rank missed.
        gain = climb(first_probe(system, system.starts(range_share=0.15)))[0].value - probe.value
        shift = max(shift, float(np.sqrt(2 * max(gain, 0))))
    return shift


def _rank_check(field: Any, used: Eigen, shift: float, limit: float) -> Check:
    finding = f"Against {used}, the exact {field.name!r} would move the estimates by about {shift:.2f} standard errors."
    return verdict("rank", shift <= limit, finding, finding, "Raise the rank, or use approx=Exact().")
