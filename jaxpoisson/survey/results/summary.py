"""The report that `Fit.summary` returns, as text or as HTML."""

import textwrap
from dataclasses import dataclass, replace
from html import escape

import numpy as np
import pandas as pd

from jaxpoisson.inference.uncertainty.curvature import on_bound
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.persistent import Persistent
from jaxpoisson.messages import figure
from jaxpoisson.parameters import Domain, named_parameters
from jaxpoisson.survey.fitting.setup import FitSetup
from jaxpoisson.survey.fitting.state import FitState
from jaxpoisson.survey.results.effects import smooths
from jaxpoisson.survey.results.family_notes import shape_is_infinite
from jaxpoisson.survey.results.group_terms import group_parameters
from jaxpoisson.survey.results.intervals import (
    confidence_intervals,
    estimates,
    information_criteria,
    p_values,
    std_errors,
)
from jaxpoisson.survey.results.notes import PRACTICAL, model_notes
from jaxpoisson.survey.results.wald import penalised_p_values

_WIDTH = 88  # the number of characters at which notes are wrapped
_VAGUE = 2.0  # a standard error, on the log scale, beyond which an estimate says little


@dataclass(frozen=True, repr=False)
class Summary:
    """A summary is the report on a fit, which prints as text and shows in a notebook as HTML.

    Attributes:
        title: The model and the method of estimation.
        facts: Pairs of a label and its text, such as the formula and the log-likelihood.
        table: The estimates as rows of text. The first row has the headings, and the last column
            has remarks.
        notes: Sentences on likely faults of the model or the data.
    """

    title: str
    facts: list[tuple[str, str]]
    table: list[list[str]]
    notes: list[str]

    def __repr__(self) -> str:
        label = max(len(name) for name, _ in self.facts) + 2
        lines = [self.title, "", *(name.ljust(label) + value for name, value in self.facts), ""]
        widths = [max(map(len, cells)) for cells in zip(*self.table, strict=True)]
        for name, *figures, remark in self.table:
            cells = (cell.rjust(width) for cell, width in zip(figures, widths[1:], strict=False))
            lines.append("   ".join([name.ljust(widths[0]), *cells, remark]).rstrip())
        if self.notes:
            lines += ["", *(textwrap.fill(note, _WIDTH) for note in self.notes)]
        return "\n".join(lines)

    def html(self) -> str:
        """Return the report as HTML, for a notebook."""

        def row(cells: list[str] | tuple[str, ...], tag: str) -> str:
            sides = ["left", *["right"] * (len(cells) - 2), "left"]
            marked = (
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(marked)}</tr>"

        head, *body = self.table
        return (
            f"<div><p><b>{escape(self.title)}</b></p>"
            f"<table>{''.join(row(fact, 'td') for fact in self.facts)}</table>"
            f"<table><thead>{row(head, 'th')}</thead>"
            f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table>"
            f"{''.join(f'<p>{escape(note)}</p>' for note in self.notes)}</div>"
        )

    _repr_html_ = html


def summarise(state: FitState) -> Summary:
    """Build the report on a fit: its title, facts, table of estimates and notes."""
    table, notes = _table_of_estimates(state)
    # In release 0.1.0 a field gave its own title.
    name = state.setup.family.title or getattr(state.field, "_title", type(state.field).__name__)
    title = f"{name}, fitted by {state.setup.estimator.title}"
    return Summary(title[0].upper() + title[1:], _facts(state), table, model_notes(state) + notes)


def formula_text(state: FitState) -> str:
    """Return all of a fit's formulas, and any exposure or trials, as one line."""
    sides = {p: text.split("~", 1)[-1].strip() for p, text in state.setup.formulas.items()}
    sides.pop("trials_", None)
    text = "; ".join(f"{prefix[:-1] or state.response} ~ {x}" for prefix, x in sides.items())
    exposure, trials = state.setup.schema.exposure, state.setup.schema.trials
    text += f", out of the trials in the column {trials!r}" if trials else ""
    return text + (f", per unit of the column {exposure!r}" if exposure else "")


def _facts(state: FitState) -> list[tuple[str, str]]:
    """Return the labelled lines that head a summary, from the formula to the standard errors."""
    setup, schema, errors = state.setup, state.setup.schema, state.errors
    units = [f"{schema.metric.name} distance in {schema.metric.unit}"] * bool(schema.metric.unit)
    units += ["time in days"] * schema.dates + ["time in seasons"] * schema.seasons
    outcome = f"{'yes' if state.converged else 'NO'}, after {state.steps} steps"
    missing = int((~setup.frame.complete).sum())
    dropped = f"; {missing:,} more {'rows' if missing > 1 else 'row'} had missing values"
    dropped = dropped if missing else ""
    is_matched = setup.estimator.uses_neighbors and isinstance(setup.options.family, str)
    is_matched &= setup.options.dependence == "renewal"
    facts = [
        ("Formula", formula_text(state)),
        ("Kernel", "; ".join([_kernel_name(state.field.kernel), *units])),
        ("Sites", f"{setup.n_sites:,} ({np.mean(state.counts == 0):.0%} zeros{dropped})"),
        _pairs_or_neighbors(state.setup),
        (
            "Pairwise log-likelihood" if setup.estimator.term else "Log-likelihood",
            f"{state.loglik:,.3f}" + ", of the field's matched Gaussian copula" * is_matched,
        ),
        ("Converged", f"{outcome}: {state.message}"),
        ("Standard errors", "not computed" if errors is None else errors.detail),
    ]
    if errors is not None or (setup.estimator.full and state.converged):
        label = "AIC, BIC" if setup.estimator.full else "Composite AIC, BIC"
        facts.insert(5, (label, _criteria(state)))
    if isinstance(kernel := state.field.kernel, Persistent):
        gaps = np.diff(np.unique(setup.arrays.sites.time))
        gap = float(np.median(gaps)) if len(gaps) else 1.0
        apart = f", {gap:g} apart" * (kernel.time is not None)
        text = f"correlation {kernel.over_time(gap):.2f} from one time to the next{apart}"
        facts.insert(
            2, ("Over time", f"{setup.options.spatiotemporal} plus a lasting part; {text}")
        )
    return facts


def _pairs_or_neighbors(setup: FitSetup) -> tuple[str, str]:
    """Return the labelled line that says which sites the likelihood takes together."""
    if setup.estimator.uses_neighbors:
        return "Neighbours", f"up to {setup.cutoff.neighbors} earlier sites for each count"
    pairs = "all" if setup.estimator.dense else str(setup.cutoff)
    if setup.has_other_times and not setup.estimator.dense:
        pairs = f"{replace(setup.cutoff, max_lag=None)} at one time, the nearest at others"
    if setup.has_distant_pairs:
        pairs += ", and some distant"
    if setup.ordering.pairs.weights is not None:
        pairs += "; weighted"
    return "Pairs", f"{setup.n_pairs:,} ({pairs})"


def _criteria(state: FitState) -> str:
    """Return the AIC and the BIC as text, with the errors that simulating their penalty leaves."""
    errors, (aic, bic) = state.errors, information_criteria(state)
    is_counted = state.setup.estimator.uses_neighbors or not state.setup.parameters.free
    if errors is None or errors.method == "hessian" or is_counted:
        return f"{aic:,.1f}, {bic:,.1f}"
    if errors.effective_error is None:
        return f"{aic:,.0f}, {bic:,.0f} (as noisy as the squared standard errors)"
    of_aic, of_bic = errors.effective_error * np.array([2, np.log(state.setup.n_sites)])
    digits = int(of_aic < 2)
    figures = (f"{x:,.{digits}f} ± {e:,.{digits}f}" for x, e in ((aic, of_aic), (bic, of_bic)))
    return f"{', '.join(figures)} (simulation errors)"


def _kernel_name(kernel: Kernel) -> str:
    """Return a kernel's class name, with those of any parts, as in "Sum(Exponential, Matern)"."""
    parts = [_kernel_name(part) for part in vars(kernel).values() if isinstance(part, Kernel)]
    return type(kernel).__name__ + (f"({', '.join(parts)})" if parts else "")


def _table_of_estimates(state: FitState) -> tuple[list[list[str]], list[str]]:
    """Return the summary's table of estimates, as rows of text, and the notes that go with it.

    The first row has the headings. The notes name the parameters that are on a bound, that have an
    infinite standard error, or whose standard error is too large to mean anything, and so is left
    out.
    """
    parameters = state.setup.parameters
    fitted = named_parameters(state.field, state.setup.schema.metric.name)
    has_errors = state.errors is not None
    bse, bounds = (
        (std_errors(state), confidence_intervals(state, 0.95)) if has_errors else ({}, None)
    )
    table = [["", "estimate", *["std error", "2.5%", "97.5%", "p"] * has_errors, ""]]
    p = p_values(state) if has_errors else {}
    at_bound, held, flat, vague = list[str](), list[str](), list[str](), list[str]()
    for name, value in estimates(state).items():
        domain, error, remarks = parameters.domains.get(name), bse.get(name, 0.0), []
        is_vague = bounds is not None and _is_vague(domain, value, error, bounds.loc[name])
        if name in parameters.fixed or name in parameters.fixed_sd:
            remarks.append("fixed")
        elif domain is None:
            remarks.append(group_parameters(state)[name].remark)
        elif on_bound(domain, value):
            remarks.append("on its bound")
            (held if np.isinf(error) else vague if is_vague else at_bound).append(name)
        elif np.isinf(error):
            remarks.append("flat")
            flat += [name] * (name not in state.zero_levels.coefficients)
        elif is_vague:
            remarks.append("barely determined")
            vague.append(name)
        owner = fitted[name].owner if name in fitted else None
        if isinstance(owner, Kernel) and name not in flat:
            practical_range = owner.practical_range_of(fitted[name].attribute, PRACTICAL)
            remarks += (
                [] if practical_range is None else [f"practical range {figure(practical_range)}"]
            )
        figures = [""] * 4 * has_errors
        if bounds is not None and 0 < error < np.inf and not is_vague:
            figures = [figure(x) for x in (error, *bounds.loc[name])]
            figures.append(_p_value(p[name]) if name in p else "")
        table.append([name, figure(value), *figures, "; ".join(remarks)])
    first = 1
    for prefix, names in parameters.coefficients.items():
        first += sum(name in parameters.public for name in names)
        table[first:first] = rows = _smooth_rows(state, prefix)
        first += len(rows)

    if shape_is_infinite(state):  # the family's note explains that, and gives the right remedy
        flat, vague = ([name for name in names if name != "shape"] for names in (flat, vague))
    has_pairs = state.setup.estimator.term is not None
    in_time = [name for name in vague if name == "persistent" or name.startswith("time_")]
    notes = (
        (at_bound, "On a bound: {}. An interval there is one-sided and only a rough guide."),
        (
            held,
            "On a bound: {}. The likelihood has no peak there, so it gives no standard error, and "
            "the other errors take the value as known.",
        ),
        (
            flat,
            "Flat: the likelihood hardly changes with {}, so the data give no standard error "
            "there, and the other errors take it as known. Hold a value with fixed=, "
            f"{'change the pairs, ' * has_pairs}or simplify the model.",
        ),
        (
            [name for name in vague if name not in in_time],
            "The data say little about {}. The other errors allow for that, so the fit can be used."
            + " Pairs over a wider span of distances may help." * has_pairs,
        ),
        (
            in_time,
            "The data say little about {}, as that takes more times. The fit can be used.",
        ),
    )
    return table, [text.format(", ".join(names)) for names, text in notes if names]


def _is_vague(domain: Domain | None, value: float, error: float, limits: pd.Series) -> bool:
    """Return whether a finite standard `error` is too large to say anything about its parameter.

    That is so if the confidence `limits` span the whole of a finite range, if the error exceeds the
    width of that range, or if a positive parameter has an error of over twice its `value`. The
    `domain` is None for a parameter of a group term.
    """
    if domain is None or not np.isfinite(error):
        return False
    spans_all = limits.lower <= domain.lower and limits.upper >= domain.upper
    is_wide = domain.closed and (spans_all or error > domain.upper - domain.lower)
    return is_wide or (domain.logarithmic and error > _VAGUE * value)


def _smooth_rows(state: FitState, prefix: str) -> list[list[str]]:
    """Return a row of the summary's table for each smooth of the predictor with this `prefix`.

    It gives the effective degrees of freedom, and a p-value if the fit has standard errors.
    """
    tests = None if state.errors is None else penalised_p_values(state)
    return [
        [
            block.label,
            "",
            *([] if tests is None else ["", "", "", _p_value(tests[block.label])]),
            f"edf {edf:.1f}",
        ]
        for block, edf in smooths(state)
        if block.prefix == prefix
    ]


def _p_value(value: float) -> str:
    """Format a p-value to three decimals, or as "<0.001"."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"
