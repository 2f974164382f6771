"""The report on a fit."""

import textwrap
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from jaxpoisson.arrays import pad_rows
from jaxpoisson.compilation import compiled
from jaxpoisson.fields.families import FAMILIES, WIDER
from jaxpoisson.inference.uncertainty import on_bound
from jaxpoisson.kernels import Kernel
from jaxpoisson.parameters import parameters

if TYPE_CHECKING:
    from jaxpoisson.survey.result import Fit

_WIDTH = 88
_PRACTICAL = 0.05  # the correlation that defines the practical range
_OVERDISPERSED = 1.2  # the least ratio of variances worth a remark
_BEYOND_CHANCE = 4.0  # in standard deviations of that ratio for independent counts
_NOISY = 0.3
_ENDLESS = 1e4  # a practical range, in units of the longest pair
_VAGUE = 2.0  # a standard error, on the log scale, beyond which an estimate says little


@dataclass(frozen=True, repr=False)
class Summary:
    """A titled list of facts, a table whose last column holds remarks, and notes."""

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

    def _repr_html_(self) -> str:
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


def summarise(fit: "Fit") -> Summary:
    """The summary of `fit`."""
    table, notes = _estimates(fit)
    title = f"{fit.field._title}, fitted by {fit._study.problem.method.title}"
    remarks = _overdispersion(fit) + fit.field._remarks(_attribute_errors(fit))
    remarks += _runaway_scales(fit) + _noise(fit)
    return Summary(title[0].upper() + title[1:], _facts(fit), table, remarks + notes)


def _overdispersion(fit: "Fit") -> list[str]:
    """Says if the counts vary more than a family with no parameter for that allows."""
    study = fit._study
    wider = WIDER.get(study.options.family)
    if wider not in FAMILIES[study.options.dependence]:
        return []
    field, rate = study.naming.field_and_rate(fit._values, study.survey)
    margin = field._margin(rate)
    squares = (fit._counts - np.asarray(margin.mean())) ** 2
    variance = np.broadcast_to(margin.variance(), squares.shape)
    ratio = squares.sum() / variance.sum()
    score = (squares - variance).sum() / np.sqrt(np.sum(variance * (1 + 2 * variance)))
    if ratio < _OVERDISPERSED or score < _BEYOND_CHANCE:
        return []
    errors = "Its model-based standard errors are too small"
    if fit._errors is not None and fit._errors.method == "subsampling":
        errors += " (these, by subsampling, do not rely on the model)"
    return [
        f"Overdispersion: the counts vary {ratio:,.1f} times as much as this model allows. "
        f"{errors}, and its prediction intervals too narrow. Try family={wider!r}."
    ]


def _runaway_scales(fit: "Fit") -> list[str]:
    """Names a scale that has gone to zero or to infinity, as far as the pairs can tell."""
    study, notes = fit._study, []
    for name, parameter in parameters(fit.field, study.layout.metric.name).items():
        if name in study.naming.fixed or not isinstance(parameter.owner, Kernel):
            continue
        reach = parameter.owner._reach(parameter.attribute, _PRACTICAL, precise=False)
        lags = study.arranger.time_lag if parameter.temporal else study.arranger.distance
        wider = "max_lag" if parameter.temporal else "neighbors or max_distance"
        if reach is None or not lags.any():
            continue
        if reach > _ENDLESS * lags.max():
            notes.append(
                f"The {name} is at infinity: dependence does not fade across these pairs, so "
                f"predictions will miss local pattern. Raise {wider}, or add a trend to the formula."
            )
        elif reach < lags[lags > 0].min() / 2:
            notes.append(f"The {name} is at zero: even the closest pairs show no dependence.")
    return notes


def _noise(fit: "Fit") -> list[str]:
    """How far a simulated likelihood can be trusted."""
    problem = fit._study.problem
    if problem.method.noise is None:
        return []
    counts = pad_rows(fit._counts, len(problem.sites), 0)
    field, log_rate = problem.model(fit._outcome.estimates)
    noise = compiled(problem.method.noise, quickly=True, once=True)
    error = float(noise(field, np.exp(log_rate), counts, problem.sites, problem.draws))
    if error < _NOISY:
        return [f"The log-likelihood has a simulation error of about {error:.2g}."]
    return [
        "A few of the draws carry the simulated likelihood, so it is noisy and too low. Raise "
        "draws=, or use method='pairwise'."
    ]


def _attribute_errors(fit: "Fit") -> dict[str, np.ndarray]:
    """Standard errors of the field's attributes. Those that a formula sets follow the rows."""
    study = fit._study
    errors = {name: np.asarray(error) for name, error in fit.bse.items()} if fit._errors else {}
    for prefix, attribute in fit.field._regressors.items() if fit._errors else ():
        names, design = study.naming.coefficients[prefix], study.survey.matrices[prefix]
        covariance = fit.cov_params().loc[names, names].to_numpy()
        variance = np.full(study.n_sites, np.inf)
        if np.isfinite(covariance).all():
            variance[study.order] = np.maximum(((design @ covariance) * design).sum(axis=1), 0)
        errors[attribute] = np.sqrt(variance)
    return errors


def _facts(fit: "Fit") -> list[tuple[str, str]]:
    study, layout, errors = fit._study, fit._study.layout, fit._errors
    formula, *others = ((p, text.split("~", 1)[-1].strip()) for p, text in study.formulas.items())
    model = "; ".join([f"{fit._response} ~ {formula[1]}", *(f"{p[:-1]} ~ {f}" for p, f in others)])
    units = [f"{layout.metric.name} distance in {layout.metric.unit}"] * bool(layout.metric.unit)
    units += ["time in days"] * layout.dates
    pairs = "all" if study.problem.method.dense else study.cutoff
    outcome = f"{'yes' if fit.converged else 'NO'}, after {fit._outcome.steps} steps"
    missing = int((~study.source.complete).sum())
    dropped = f"; {missing:,} more rows had missing values" if missing else ""
    facts = [
        ("Formula", model + (f", with exposure {layout.exposure}" if layout.exposure else "")),
        ("Kernel", "; ".join([_kernel_name(fit.field.kernel), *units])),
        ("Sites", f"{study.n_sites:,} ({np.mean(fit._counts == 0):.0%} zeros{dropped})"),
        ("Pairs", f"{fit.n_pairs:,} ({pairs})"),
        ("Log-likelihood", f"{fit.loglik:,.3f}"),
        ("Converged", f"{outcome}: {fit.message}"),
        ("Standard errors", "not computed" if errors is None else errors.detail),
    ]
    if errors is not None:
        facts.insert(
            5,
            (
                "AIC, BIC" if study.problem.method.full else "Composite AIC, BIC",
                f"{fit.aic:,.1f}, {fit.bic:,.1f}",
            ),
        )
    return facts


def _kernel_name(kernel: Kernel) -> str:
    parts = [_kernel_name(part) for part in vars(kernel).values() if isinstance(part, Kernel)]
    return type(kernel).__name__ + (f"({', '.join(parts)})" if parts else "")


def _estimates(fit: "Fit") -> tuple[list[list[str]], list[str]]:
    naming = fit._study.naming
    fitted = parameters(fit.field, fit._study.layout.metric.name)
    has_errors = fit._errors is not None
    bse, bounds = (fit.bse, fit.conf_int()) if has_errors else ({}, None)
    table = [["", "estimate", *["std error", "2.5%", "97.5%"] * has_errors, ""]]
    at_bound, flat, vague = [], [], []
    for name, value in fit._values.items():
        domain, error, remarks = naming.domains[name], bse.get(name, 0.0), []
        if name in naming.fixed:
            remarks.append("fixed")
        elif on_bound(domain, value):
            remarks.append("on its bound")
            at_bound.append(name)
        elif np.isinf(error):
            remarks.append("flat")
            flat.append(name)
        elif domain.logarithmic and error > _VAGUE * value:
            remarks.append("barely determined")
            vague.append(name)
        owner = fitted[name].owner if name in fitted else None
        if isinstance(owner, Kernel) and name not in flat:
            reach = owner._reach(fitted[name].attribute, _PRACTICAL)
            remarks += [] if reach is None else [f"practical range {_figure(reach)}"]
        figures = [""] * 3 * has_errors
        if bounds is not None and 0 < error < np.inf and name not in vague:
            figures = [_figure(x) for x in (error, *bounds.loc[name])]
        table.append([name, _figure(value), *figures, "; ".join(remarks)])

    notes = (
        (at_bound, "On a bound: {}. An interval there is one-sided and only a rough guide."),
        (flat, "Flat direction: the objective hardly changes with {}, so the data give no error "
               "there, and the other errors take that direction as known. Fix a value with fixed=, "
               "change the pairs, or simplify the model."),
        (vague, "The data say little about {}. Pairs over a wider span of distances may help."),
    )  # fmt: skip
    return table, [text.format(", ".join(names)) for names, text in notes if names]


def _figure(value: float) -> str:
    """Four significant digits, without an exponent in the everyday range."""
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.4g}"
    return f"{value:,.{max(0, 3 - int(np.floor(np.log10(abs(value)))))}f}"
