"""Find β and other parameters from measurements."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..models.full import FullModel
from ..models.observations import Observations
from ..support.checks import count, real
from ..support.types import Array
from .clock import TIME_ZERO, clocks, gap
from .estimate import POOR_FIT, Estimate
from .fit import Fit
from .misfit import Misfit, calibration
from .noise import check_noise
from .projection import VariableProjection
from .search import levenberg_armijo, trust_region
from .unknowns import Bounds, Unknowns, limits, member

Given = Mapping[str, float | Sequence[float]]

METHODS: dict[str, Any] = {"trf": trust_region, "lm-armijo": levenberg_armijo}


def identify(
    model: Any,
    observations: Observations | Sequence[Observations],
    start: Given,
    *,
    fixed: Given | None = None,
    bounds: Bounds | None = None,
    method: str = "trf",
    options: Mapping[str, float] | None = None,
    noise: str = "independent",
) -> Fit:
    """Fit a model to measurements by weighted least squares, or by likelihood under `noise`.

    Parameters
    ----------
    model : FullModel or ReducedModel
    observations : Observations or list of Observations
        Several series are fitted together.
    start : dict
        The parameters to fit, with a first guess of each: ``"beta"``, any of the problem's
        parameters, the signal's ``"gain"`` and ``"offset"``, and ``"time_zero"``, the reading of
        the clock at which the experiment began. A guess also sets the scale of a problem's
        parameter, so give the right order of magnitude rather than 0. A list with a guess for
        each series makes the parameter separate for each, as for replicates.
    fixed : dict, optional
        Values that are not fitted, in the same form. The problem's defaults give the rest.
    bounds : dict, optional
        ``(low, high)`` by name, with None for no limit. β is kept in (0, 1] unless it is named.
    method : {"trf", "lm-armijo"}
        SciPy's trust-region method, or Algorithm 4.1 of Fu, Wang and Wang: Levenberg-Marquardt
        with Armijo's line search.
    options : dict, optional
        ``max_iterations`` (200), and ``tol``, the step length at which to stop (1e-8, or 1e-7
        for ``"lm-armijo"``). That method also takes the first damping ``alpha`` (1), the
        backtracking factor ``rho`` (0.75), Armijo's slope ``sigma`` (0.25) and the width of the
        forward difference ``delta`` (1e-3).
    noise : {"independent", "auto", "cumulative"}
        ``"auto"`` averages over even, uneven, correlated and drifting noise, each by how well it
        explains the residuals: use it for measured data. ``"cumulative"`` is the same for data
        known to be running sums, such as the total released.

    Returns
    -------
    Fit
        Also when the search did not converge: see its `converged` and `warnings`.

    Examples
    --------
    >>> import tfpde_lab as lab
    >>> problem = lab.Problem(lab.Grid(np.linspace(0, 1, 33)), initial=lambda x: x * (1 - x))
    >>> model = lab.FullModel(problem, t_final=1.0, steps=32)
    >>> fit = lab.identify(model, model.solve(0.75).observe(), start={"beta": 0.5})
    >>> round(fit.values["beta"], 6)
    0.75
    """
    check_noise(noise)
    fit = least_squares(model, observations, start, fixed, bounds, method, options)
    return Fit(fit.allowing_for(noise), method)


def refit(
    model: Any,
    observations: Observations | Sequence[Observations],
    start: Given,
    *,
    fixed: Given | None = None,
    bounds: Bounds | None = None,
    noise: str = "independent",
    negligible: float = 0.0,
) -> Fit:
    """`identify` for a start that is known to lie near the answer, so with no second search.

    It stops once a step lowers n log RSS by less than `negligible`.
    """
    misfit, unknowns, values = _pose(model, observations, start, fixed, bounds)
    projection = VariableProjection(misfit, unknowns, values)
    stop: dict[str, Any] = {"ftol": negligible / misfit.data.size} if negligible else {}
    search = projection.across_readings(projection.minimise(**stop), **stop)
    fit = Estimate(misfit, _rescaled(unknowns, search.values, misfit), values, search)
    return Fit(fit.allowing_for(check_noise(noise)), "trf")


def least_squares(
    model: Any,
    observations: Observations | Sequence[Observations],
    start: Given,
    fixed: Given | None = None,
    bounds: Bounds | None = None,
    method: str = "trf",
    options: Mapping[str, float] | None = None,
) -> Estimate:
    """The search of `identify`, before any noise model."""
    if not (hasattr(model, "solve") and hasattr(model, "problem")):
        raise TypeError(f"model must be a FullModel or a ReducedModel, not {type(model).__name__}.")
    if method not in METHODS:
        raise ValueError(f"method must be 'trf' or 'lm-armijo', not {method!r}.")
    settings = _options(method, _mapping("options", options))
    misfit, unknowns, values = _pose(model, observations, start, fixed, bounds)
    projection = VariableProjection(misfit, unknowns, values)
    search = projection.minimise(METHODS[method], **settings)
    # A poor fit may be a local minimum.
    free_gain = any(roles.get("gain") in unknowns.names for roles in misfit.roles)
    for order in (0.9, 0.4) if "beta" in start else (0.9,):
        if (free_gain and order == 0.9) or 2 * search.objective > POOR_FIT * misfit.variation:
            search = projection.second_opinion(search, order, METHODS[method], **settings)
    search = projection.across_readings(search, METHODS[method], **settings)
    return Estimate(misfit, _rescaled(unknowns, search.values, misfit), values, search)


def _pose(
    model: Any,
    observations: Observations | Sequence[Observations],
    start: Given,
    fixed: Given | None,
    bounds: Bounds | None,
) -> tuple[Misfit, Unknowns, dict[str, float]]:
    """The checked arguments of `identify`: the misfit, what is sought, and every first value."""
    series = as_series(observations)
    start, fixed = _mapping("start", start), _mapping("fixed", fixed)
    bounds = _mapping("bounds", bounds)
    values = _defaults(model, series, start, fixed, bounds)
    timed = TIME_ZERO in start | fixed and TIME_ZERO not in values
    separate = []
    fitted: dict[str, str] = {}  # Of each fitted name, the parameter that it stands for.
    for argument, given in (("fixed", fixed), ("start", start)):
        for name, value in given.items():
            label, own = f"{argument}[{name!r}]", {name: value}
            if isinstance(value, list | tuple) or np.ndim(value) == 1:
                if len(value) != len(series):
                    raise ValueError(
                        f"{label} has {len(value)} values for {len(series)} series. Give one "
                        "number for all of them, or a list with one for each."
                    )
                own = {member(name, k): one for k, one in enumerate(value)}
                values.pop(name, None)
                separate.append(name)
            values |= {key: real(label, one) for key, one in own.items()}
            fitted |= dict.fromkeys(own if argument == "start" else (), name)

    ranges = {key: limits(name, bounds, model.max_order) for key, name in fitted.items()}
    scales = {key: 1.0 for key, name in fitted.items() if name == "beta"}
    zeros = clocks(series, separate) if timed else {}
    if zeros and model.integrator.is_exact_in_time and isinstance(model, FullModel):
        # Such a model is exact at any time, so it can be given room for an earlier time zero.
        span = max(times[-1] - min(values[key], times[0]) for key, times in zeros.items())
        model = FullModel(
            model.problem,
            t_final=max(model.t_final, 2 * span),
            steps=model.steps,
            scheme=model.scheme,
        )
    for key, times in zeros.items():
        if values[key] >= times[-1]:
            raise ValueError(
                f"{key} = {values[key]:g} is not before the last measurement, at {times[-1]:g}. "
                "Give it in the unit of the observations' t."
            )
        if key in fitted:
            low, high = ranges[key]
            ranges[key] = max(low, times[-1] - model.t_final), min(high, times[-1])
            scales[key] = gap(times, values[key])
    for name, (low, high) in ranges.items():
        if not low <= values[name] <= high:
            remedy = ", or raise the model's t_final" if name in zeros else ""
            raise ValueError(
                f"start[{name!r}] = {values[name]:g} lies outside its bounds, {low:g} to "
                f"{high:g}. Change the start or the bounds{remedy}."
            )

    misfit = Misfit(model, series, list(fitted), separate, timed)
    if len(misfit.data) < len(fitted):
        raise ValueError(
            f"observations holds {len(misfit.data)} value(s), too few for the {len(fitted)} "
            "parameters in start. Add measurements, or move parameters to fixed."
        )
    return misfit, Unknowns.build({name: values[name] for name in fitted}, ranges, scales), values


def as_series(observations: Observations | Sequence[Observations]) -> list[Observations]:
    series = list(observations) if isinstance(observations, list | tuple) else [observations]
    if not series or not all(isinstance(one, Observations) for one in series):
        raise TypeError(
            "observations must be an Observations or a list of at least one. "
            "Wrap plain numbers as Observations(values, t=..., x=...)."
        )
    return series  # type: ignore[return-value]


def _mapping(name: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{name} must be a dict keyed by name, not {given!r}.")
    return dict(given or {})


def _options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    arguments = inspect.signature(METHODS[method]).parameters.values()
    known = [a.name for a in arguments if a.kind is a.KEYWORD_ONLY]
    for name, value in options.items():
        label = f"options[{name!r}]"
        if name not in known:
            raise ValueError(f"{label} is unknown: method {method!r} takes {', '.join(known)}.")
        if name == "max_iterations":
            options[name] = count(label, value)
            continue
        low, high = {"rho": (0, 1), "sigma": (0, 0.5), "tol": (1e-15, 1)}.get(name, (0, np.inf))
        options[name] = real(label, value)
        if not low < options[name] < high:
            raise ValueError(f"{label} must lie between {low:g} and {high:g}, not {value!r}.")
    return options


def _defaults(
    model: Any,
    series: Sequence[Observations],
    start: Given,
    fixed: Given,
    bounds: Bounds,
) -> dict[str, float]:
    """The values that parameters have unless they are named, once the names are checked."""
    defaults = dict(model.problem.parameters)
    for one in series:
        for role, name in calibration(one, model.problem).items():
            defaults.setdefault(name, 1.0 if role == "gain" else 0.0)
    known = ["beta", *defaults, TIME_ZERO]
    for argument, given in (("start", start), ("fixed", fixed), ("bounds", bounds)):
        for name in given:
            if name not in known:
                raise ValueError(
                    f"{argument} names {name!r}, which is not one of {', '.join(known)}. "
                    "Declare a parameter of your own with Problem(parameters={...})."
                )
    if not start:
        raise ValueError("start is empty. Name what to fit, for example start={'beta': 0.5}.")
    if both := [name for name in start if name in fixed]:
        raise ValueError(f"{both[0]!r} is in both start and fixed. Keep it in one of them.")
    if "beta" in model.problem.names_used and "beta" not in {**start, **fixed}:
        raise ValueError("beta has no value. Put it in start to fit it, or in fixed.")
    return defaults


def _rescaled(unknowns: Unknowns, best: Array, misfit: Misfit) -> Unknowns:
    """Take the scales of gains and offsets from the answer, since their starts were not used."""
    scale, logarithmic = unknowns.scale.copy(), unknowns.logarithmic.copy()
    for one, roles in zip(misfit.series, misfit.roles, strict=True):
        for role, name in roles.items():
            if name in unknowns.names and name in misfit.calibrations:
                j = unknowns.names.index(name)
                size = abs(best[j]) if role == "gain" else np.ptp(one.values) or abs(one.values[0])
                scale[j], logarithmic[j] = size or 1.0, False
    return replace(unknowns, scale=scale, logarithmic=logarithmic)
