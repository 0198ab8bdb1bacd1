"""A short verdict on a finished run."""

import textwrap
import warnings
from dataclasses import dataclass

import arviz as az
import numpy as np
import xarray as xr

from pymc_exchange.adaptation.approximation import Doubt, effect, list_doubts
from pymc_exchange.contract.incidents import DIVERGENCE
from pymc_exchange.data.traces import group, statistics, was_approximate
from pymc_exchange.diagnostics.groups import split_problem
from pymc_exchange.families.rounding import ROUNDING
from pymc_exchange.types import Array, Trace

_R_HAT, _ESS_PER_CHAIN, _ACCEPTANCE = 1.01, 100, 0.05
#: A chain is stuck if its acceptance stays below the first for as many stored draws as the second.
_STUCK_BELOW, _STUCK_FOR = 0.02, 40
#: An integer variable with more entries than this is taken to be a field, unless it is indicators.
_FIELD_SIZE = 50
#: ArviZ takes about a millisecond for an entry, so past the first it gets only the slowest few.
_MANY_ENTRIES, _SLOWEST = 2000, 100
#: A Strauss gamma is piled against 1 if its mean is above the first, and within so many sds of 1.
_HIGH_GAMMA, _PILED = 0.75, 2.0
#: What our steps, PyMC's NUTS and nutpie call the acceptance.
_ACCEPTANCES = "exchange_accept", "acceptance_rate", "mean_tree_accept"


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it.

    Attributes
    ----------
    ok : bool
        Whether there are no problems.
    problems : tuple of str
        Each problem, with what to try.
    ess, r_hat : dict of str to float
        Each variable's lowest bulk ESS and highest R-hat. Past 2,000 entries, they are taken over
        the few hundred whose batch means differ most.
    acceptance : float
        The mean of min(1, a): of the exchange steps, or else of NUTS; NaN with neither.
    failed_draws : int
        Exact draws that failed after tuning.
    ess_per_exact_draw : float
        The lowest ESS over the number of exact draws made; NaN if there were none.
    exact : bool
        Whether every auxiliary draw was exact.
    skipped : tuple of str
        The fields whose sites were not checked one by one.
    approximation : float or None
        In an approximate run, the estimated correlation between a draw and the data, which widens
        the posterior's sds by up to 1 / sqrt(1 - approximation). None for an exact run, or
        a trace that holds no such estimate.

    Examples
    --------
    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     J = pm.Uniform("J", 0, 1)
    ...     y = px.Ising("y", J, graph=px.lattice(8), observed=[1, 1, 1, 0, 0, 0, 1, 1])
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    >>> report = px.diagnose(idata)
    >>> report.exact, report.failed_draws, list(report.ess)
    (True, 0, ['J'])
    """

    problems: tuple[str, ...]
    ess: dict[str, float]
    r_hat: dict[str, float]
    acceptance: float
    failed_draws: int
    ess_per_exact_draw: float
    exact: bool
    skipped: tuple[str, ...]
    approximation: float | None = None

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        width = max(map(len, [*self.ess, "variable"]))
        lines = [f"{'variable':{width}}  bulk ESS  R-hat"]
        lines += [f"{n:{width}}  {self.ess[n]:8.0f}  {self.r_hat[n]:.3f}" for n in self.ess]
        lines += [f"{name:{width}}  a field: not checked site by site" for name in self.skipped]
        efficiency = self.ess_per_exact_draw
        lines += [
            "",
            f"acceptance          {self.acceptance:.2f}",
            f"failed draws        {self.failed_draws}",
            f"ESS per exact draw  {'none made' if np.isnan(efficiency) else f'{efficiency:.3g}'}",
            f"exact               {'yes' if self.exact else 'no: approximate'}",
            *(
                f"approximate draws   keep {effect(rho)}"
                for rho in [self.approximation]
                if rho is not None
            ),
            "",
        ]
        for problem in self.problems:
            text, *code = problem.split("\n")
            lines.append(textwrap.fill(f"- {text}", 88, subsequent_indent="  "))
            lines += [f"      {line}" for line in code]
        return "\n".join(lines if self.problems else [*lines, "No problems found."])


def diagnose(idata: Trace, *, var_names: list[str] | None = None) -> Diagnosis:
    """Check the trace of any model of this package, whichever steps made it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample``, or Bambi's ``fit``, returned.
    var_names : list of str, optional
        The variables to check. By default all but large fields and their missing cells.

    Returns
    -------
    Diagnosis
        A printable report, whose ``ok`` is True if it found no problem.

    Examples
    --------
    Ten draws are too few:

    >>> import pymc as pm, pymc_exchange as px
    >>> with pm.Model():
    ...     y = px.COMPoisson("y", pm.Gamma("mu", 2, 1), 2.0, observed=[2, 3, 1, 2, 2])
    ...     idata = pm.sample(10, tune=50, chains=1, progressbar=False)
    >>> px.diagnose(idata).ok
    False
    """
    cure = "Pass what pm.sample returned."
    posterior, _ = group(idata, "posterior", cure), group(idata, "sample_stats", cure)
    stats = statistics(idata)
    is_by_our_steps = bool({"exchange_accept", "field_changed"} & stats.keys())
    if not (is_by_our_steps or ("observed_data" in idata and len(idata["observed_data"]))):
        raise ValueError(
            "The trace holds no observed data, and no step of this package made it. In the "
            "callable form, pass the step to pm.sample, or it samples the prior."
        )
    if unknown := [name for name in var_names or [] if name not in posterior]:
        raise ValueError(f"var_names holds {unknown}. Choose from {list(posterior.data_vars)}.")
    ess, r_hat, skipped, unmoved = {}, {}, [], []
    for name in var_names or list(posterior.data_vars):
        draws = posterior[name].values
        is_still = (draws == draws[:, :1]).all(axis=1)
        if is_still.size and (is_still.all() or (draws.dtype.kind == "f" and is_still.any())):
            unmoved.append((name, bool(is_still.all())))
        if not var_names and _is_field(str(name), posterior, stats):
            skipped.append(name)
        elif varying := _convergence(draws):
            ess[name], r_hat[name] = varying

    def total(name: str) -> int:
        return int(np.sum(stats.get(name, 0)))

    failed, made = (
        max(total("exchange_failed"), total("exchange_failures")),
        total("exchange_draws"),
    )
    exact = not was_approximate(idata)
    problems = _mode_problems(posterior, stats, [n for n in r_hat if r_hat[n] > _R_HAT])
    problems += _mixing_problems(ess, r_hat, posterior.sizes["chain"], _slow_cure(posterior, stats))
    if "exchange_accept" in stats:
        problems += _acceptance_problems(stats["exchange_accept"].values)
    if "exchange_gamma" in stats:
        problems += _gamma_problems(stats["exchange_gamma"].values)
    # A trace does not say which of its variables are free, so the step counts those that stay put.
    if "exchange_unmoved" in stats:
        is_stuck = bool((stats["exchange_unmoved"].values[:, -1] > 0).all())
        names = [name for name, _ in unmoved if is_stuck]
    elif "exchange_accept" in stats:
        names = [name for name, is_whole in unmoved if is_whole]
    else:  # NUTS moves all its variables or none.
        names = []
    if names:
        problems.append(
            f"{', '.join(names)} never moved, in some or all entries. Unless the data leaves no "
            "doubt of the value, no proposal can change it: look for a constraint that ties "
            "entries together, and write the model without it or give a proposal that keeps it."
        )
    if total("exchange_rounding"):
        problems.append(ROUNDING)
    if failed:
        problems.append(
            f"{failed} exact draws failed, so the posterior may be missing a region. The run's "
            "warning gave the cause and its cures, such as a prior that rules that region out."
        )
    approximation, doubts = None, int(Doubt.GIVEN)
    if not exact and "exchange_approximation" in stats:
        approximation = float(stats["exchange_approximation"].max())
        doubts = int(np.bitwise_or.reduce(stats["exchange_doubts"].values.astype(int), axis=None))
        problems += list_doubts(approximation, doubts)
    if not exact and doubts & Doubt.GIVEN:
        problems.append(
            "The run is approximate. Double approximate= and sample again; trust the result only "
            "if it moves by no more than its Monte Carlo error. Or give approximate='auto'."
        )
    if count := total("exchange_divergences"):
        problems.append(f"{DIVERGENCE} In all, {count} did.")
    if divergences := total("diverging"):
        problems.append(f"NUTS had {divergences} divergences. Raise its target_accept.")
    efficiency = min(ess.values(), default=0.0) / made if made else np.nan
    return Diagnosis(
        tuple(problems),
        ess,
        r_hat,
        next((float(stats[name].mean()) for name in _ACCEPTANCES if name in stats), np.nan),
        failed,
        efficiency,
        exact,
        tuple(skipped),
        approximation,
    )


def _is_field(name: str, posterior: xr.Dataset, stats: dict[str, xr.DataArray]) -> bool:
    """Tell a large field, or its missing cells, from indicators, which are checked."""
    draws = posterior[name]
    if draws.dtype.kind == "f" or draws[0, 0].size <= _FIELD_SIZE:
        return False
    imputed = [str(n) for n in posterior if str(n).endswith("_unobserved")]
    if name in imputed or f"{name}_unobserved" in imputed or draws.min() < 0 or draws.max() > 1:
        return True
    has_slab = any(v.dtype.kind == "f" and v.shape == draws.shape for v in posterior.values())
    return _has_hidden_field(posterior, stats) and not has_slab


def _has_hidden_field(posterior: xr.Dataset, stats: dict[str, xr.DataArray]) -> bool:
    """Return whether there are more field steps than variables of missing cells."""
    cells = sum(
        str(n).endswith("_unobserved") and v.dtype.kind != "f" for n, v in posterior.items()
    )
    return "field_changed" in stats and stats["field_changed"].sizes["step"] > cells


def _convergence(draws: Array) -> tuple[float, float] | None:
    """Return the worst ESS and R-hat over the entries that are not constant."""
    entries = np.moveaxis(draws.reshape(*draws.shape[:2], -1).astype(float), -1, 0)
    entries, results = entries[np.ptp(entries, axis=(1, 2)) > 0], []
    if len(entries) > _MANY_ENTRIES:
        entries = entries[_slowest(entries)]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for entry in entries:
            # R-hat needs two chains, so a single one is compared with its own second half.
            chains = entry if len(entry) > 1 else entry[0, entry.size % 2 :].reshape(2, -1)
            results.append((np.asarray(az.ess(entry)).item(), np.asarray(az.rhat(chains)).item()))
    if not results:
        return None
    return float(np.min(results, axis=0)[0]), float(np.max(results, axis=0)[1])


def _slowest(entries: Array) -> Array:
    """Pick the entries whose batches differ most in mean or in spread, over long runs and short."""
    chosen = []
    for values in (entries, np.abs(entries - entries.mean(axis=(1, 2), keepdims=True))):
        for batches in (2, int(np.sqrt(entries.shape[2]))):
            means = np.stack([part.mean(axis=2) for part in np.array_split(values, batches, 2)], 2)
            shares = means.var(axis=(1, 2)) / (values.var(axis=(1, 2)) + 1e-300)
            chosen.append(np.argsort(-shares)[:_SLOWEST])
    return np.unique(chosen)


def _slow_cure(posterior: xr.Dataset, stats: dict[str, xr.DataArray]) -> str:
    """Return what may help a slow chain, besides more draws."""
    if "field_changed" in stats:
        imputed = [n for n in posterior if str(n).endswith("_unobserved")]
        if names := [name for name in imputed if posterior[name].dtype.kind == "f"]:
            return f" If {names[0]} holds back the field, observe only the cells that were seen."
        return ""
    # Tuning itself never stops below 3 moves for a draw while more would help.
    is_thin = "exchange_updates" in stats and stats["exchange_updates"].max() < 3
    return " Or raise updates_per_draw." if is_thin else ""


def _mode_problems(
    posterior: xr.Dataset, stats: dict[str, xr.DataArray], names: list[str]
) -> list[str]:
    """Report chains that split in these variables, or else a mode that no chain reached."""
    is_callable = bool(np.any(stats.get("exchange_callables", False)))
    can_weigh = not (is_callable or _has_hidden_field(posterior, stats))
    variables = {name: posterior[name].values for name in names}
    if split := split_problem(variables, posterior["chain"].values.tolist(), can_weigh):
        return [split]
    if "exchange_unvisited" in stats and stats["exchange_unvisited"][:, -1].any("step").all():
        return [
            "Tuning found another mode, which may hold much of the posterior's mass, and no chain "
            "went there. Sample more chains, without initvals: they then start in either mode, "
            "and this report says how to weigh them."
        ]
    return []


def _gamma_problems(gammas: Array) -> list[str]:
    means, sds = gammas.mean(axis=(0, 1)), gammas.std(axis=(0, 1))
    if not ((means > _HIGH_GAMMA) & (1 - means < _PILED * sds)).any():
        return []
    return [
        "A Strauss gamma is piled against 1, its limit, so the pattern shows no repulsion at this "
        "radius. It may be clustered, which no Strauss process can describe: check it with "
        "px.plot_pattern, and if so give beta a trend, or fit px.Geyer."
    ]


def _mixing_problems(
    ess: dict[str, float], r_hat: dict[str, float], chains: int, slow_cure: str
) -> list[str]:
    problems = []
    if not ess:
        problems.append("No variable ever moved. Check the proposal and the starting values.")
    if names := [name for name, value in r_hat.items() if not value <= _R_HAT]:
        problems.append(
            f"R-hat is above {_R_HAT} for {', '.join(names)}: the chains disagree. Raise tune and "
            "draws, and look at az.plot_trace for separate modes." + slow_cure
        )
    least = _ESS_PER_CHAIN * chains
    if names := [name for name, value in ess.items() if not value >= least]:
        problems.append(
            f"Bulk ESS is below {least} for {', '.join(names)}. Raise draws.{slow_cure}"
        )
    return problems


def _acceptance_problems(accept: Array) -> list[str]:
    problems = []
    if (longest := _longest_run(accept < _STUCK_BELOW)) >= _STUCK_FOR:
        problems.append(
            f"A chain was stuck for {longest} draws in a row. Tune for longer. With SAVM or MAVM, "
            "move theta_hat to the posterior mean, or use ExchangeStep."
        )
    if (lowest := accept.mean(axis=1).min()) < _ACCEPTANCE:
        problems.append(
            f"A chain's acceptance is only {lowest:.3f}. Tune for longer, leave proposal and "
            "theta_hat to their defaults, or add bridges."
        )
    return problems


def _longest_run(flags: Array) -> int:
    """Return the longest run of True along the draws of (chain, draw, step) flags."""
    counts = flags.cumsum(axis=1)
    return int((counts - np.maximum.accumulate(np.where(flags, 0, counts), axis=1)).max())
