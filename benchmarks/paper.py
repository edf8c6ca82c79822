"""Regenerate Tables 1 to 6 and Figures 1 to 5 of Al Masry, Mercier and Verdier (2017)."""

import argparse
import statistics
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import integrate, interpolate, special
from tqdm import tqdm

import egpjax as egp
from egpjax import inversion, samplers

from .harness import timed
from .models import CASES

SERIES = {
    "inverse Lévy": samplers.InverseLevy,
    "Bondesson": samplers.Bondesson,
    "thinning": samplers.Thinning,
    "rejection": samplers.Rejection,
}
PATHS = 100_000
KEY = jax.random.key(2017)


def markdown(title, rows):
    rows = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "\n".join([f"## {title}", "", *("| " + " | ".join(row) + " |" for row in rows), ""])


def table_1():
    asymptotes = {
        "inverse Lévy": ("q = exp(−γ − B)", "q²/2", lambda b: np.exp(-np.euler_gamma - b), 1 / 2),
        "Bondesson": ("q = exp(−B)", "q²", lambda b: np.exp(-b), 1),
        "thinning": ("q = 1/2B", "2q²/3", lambda b: 1 / (2 * b), 2 / 3),
        "rejection": ("q = exp(−B)", "q²/2", lambda b: np.exp(-b), 1 / 2),
    }
    rows = [["series", "mean", "variance", "mean at B = 10 (asymptote)", "variance (asymptote)"]]
    for name, (mean, variance, q, factor) in asymptotes.items():
        shares = SERIES[name](10.0).remainder_shares()
        figures = (
            f"{shares.mean:.4g} ({q(10):.4g})",
            f"{shares.var:.4g} ({factor * q(10) ** 2:.4g})",
        )
        rows.append([name, mean, variance, *figures])
    return markdown("Table 1: the shares that each series leaves out", rows)


def time_atoms(case, horizon):
    """Gauss nodes in the shape: a reference that owes nothing to egpjax."""
    nodes, weights = special.roots_legendre(60)
    total = case.shape(horizon)
    return weights * total / 2, case.rate(case.inverse_shape((nodes + 1) * total / 2))


@jax.jit
def statistics_of(draws, arguments):
    return draws.mean(), draws.var(), jax.lax.map(lambda s: jnp.exp(-s * draws).mean(), arguments)


def simulation_table(number, case, methods, repeats, bar):
    """The mean and deviation of the relative errors; that of the transform is (39)."""
    weights, rates = time_atoms(case, case.horizon)
    grid, levels = np.geomspace(1e-5, 1e7, 4000), np.arange(1, 101) / 100
    exponents = np.log1p(grid[:, None] / rates) @ weights
    arguments = np.append(interpolate.CubicSpline(exponents, grid)(-np.log(levels[:-1])), 0)
    exact = (weights @ rates**-1, weights @ rates**-2, levels)
    rows = [["method", "ms", "mean", "variance", "Laplace transform"]]
    for name, method in methods.items():
        errors, seconds = [], []
        for key in jax.random.split(jax.random.fold_in(KEY, 10 * number + len(rows)), repeats):
            elapsed, draws = timed(
                lambda k=key, m=method: case.process.sample(k, case.horizon, (PATHS,), method=m)
            )
            found = statistics_of(draws, arguments)
            errors.append([np.mean(np.abs(a / b - 1)) for a, b in zip(found, exact, strict=True)])
            seconds.append(elapsed)
            bar.update()
        cells = [
            f"{column.mean():.4f} ({column.std(ddof=1):.4f})" for column in np.transpose(errors)
        ]
        rows.append([name, f"{1e3 * statistics.median(seconds):.1f}", *cells])
    return markdown(f"Table {number}: {case.label}; {repeats} × {PATHS:,} paths", rows)


def methods_of(number):
    if number == 2:
        chosen = {f"{name}, B = 10": series(10.0) for name, series in SERIES.items()}
        chosen["thinning, B = 20"] = samplers.Thinning(20.0)
    else:
        case = CASES[number]
        chosen = {
            f"Ishwaran-James, K = {case.terms}": samplers.IshwaranJames(case.terms),
            f"Bondesson, B = {case.cutoff:g}": samplers.Bondesson(case.cutoff),
            f"rejection, B = {case.cutoff:g}": samplers.Rejection(case.cutoff),
            f"discretized rate, ε = {case.eps}": samplers.DiscretizedRate(case.eps, average="time"),
        }
    return chosen | {"exact": samplers.Exact()}


def cdf_by_quadrature(x, weights, rates):
    """The Bromwich integral on a parabola, by SciPy."""

    def integrand(u):
        s = (1 + 1j * u) ** 2 * 2 / x
        return (np.exp(s * x - np.log1p(s / rates) @ weights) / (1 + 1j * u)).real

    return 2 / np.pi * integrate.quad(integrand, 0, 5, epsabs=1e-13, epsrel=1e-13)[0]


def table_6(bar):
    x, law = 0.01 + 0.1 * np.arange(40), CASES[3].process.marginal(2.0)
    exact = [cdf_by_quadrature(point, *time_atoms(CASES[3], 2.0)) for point in x]
    methods = {f"Post-Widder, H = {h}": inversion.PostWidder(h) for h in (50, 100, 110, 200)}
    methods["Post-Widder, H = 200, 2 Richardson steps"] = inversion.PostWidder(200, richardson=2)
    for eps, cutoff in ((1e-2, 12), (1e-2, 200), (1e-2, 800), (1e-3, 800)):
        method = inversion.DiscretizedRate(eps, cutoff, average="time", max_cells=1024)
        methods[f"DRFI, ε = {eps}, K = {cutoff}"] = method
    rows = [["method", "ms", "mean absolute error"]]
    for name, method in (methods | {"contour": inversion.Contour()}).items():
        runs = [timed(lambda m=method: law.cdf(x, method=m)) for _ in range(4)]
        seconds = statistics.median(elapsed for elapsed, _ in runs[1:])
        rows.append(
            [name, f"{1e3 * seconds:.1f}", f"{np.mean(np.abs(runs[0][1] - np.array(exact))):.3e}"]
        )
        bar.update()
    return markdown(
        "Table 6: the cdf of X₂ for a = t, b = (t + 1)², at x = 0.01, 0.11, …, 3.91", rows
    )


def path_figures():
    bounded = egp.ExtendedGammaProcess(
        lambda t: (1 - (t + 1) ** -2) / 2, lambda t: 1 / jnp.expm1(1 + t)
    )
    examples = [
        ("a = t, b = (t + 1)²", CASES[3].process),
        ("a = t, b = (t + 1)⁻²", egp.ExtendedGammaProcess(1.0, CASES[4].process.rate)),
        ("a = (1 − (t + 1)⁻²)/2, b = 1/(exp(1 + t) − 1)", bounded),
    ]
    times = np.linspace(0, 10, 201)
    for title, process in examples:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        egp.plot.paths(process, KEY, times, 8, ax=left)
        egp.plot.variance_to_mean(process, times, ax=right)
        figure.suptitle(title)
        yield figure


def law_figures():
    process, x = CASES[3].process, np.linspace(0.02, 4, 200)
    draws = np.sort(process.sample(KEY, 10.0, (PATHS,), method=samplers.Rejection(10.0)))
    methods = {
        "contour": (inversion.Contour(), "-"),
        "Post-Widder, H = 100": (inversion.PostWidder(100), "--"),
        "DRFI, ε = 0.001, K = 100": (inversion.DiscretizedRate(1e-3, 100, "time", 1024), ":"),
    }
    empirical = {
        "cdf": np.searchsorted(draws, x) / PATHS,
        "pdf": (np.searchsorted(draws, x + 0.02) - np.searchsorted(draws, x - 0.02))
        / (0.04 * PATHS),
    }
    for name, zoom in (("cdf", slice(38, 48)), ("pdf", slice(19, 36))):
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        for ax, part in zip(figure.subplots(1, 2), (slice(None), zoom), strict=True):
            ax.plot(x[part], empirical[name][part], ".", color="0.5", label="rejection series")
            for label, (method, style) in methods.items():
                values = getattr(process.marginal(10.0), name)(x, method=method)
                ax.plot(x[part], values[part], style, label=label)
            ax.set(xlabel="x", ylabel=name)
        figure.axes[0].legend()
        figure.suptitle(f"The {name} of X₁₀ for a = t, b = (t + 1)², and a detail")
        yield figure


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's 500 repeats, not 20")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="the folder to fill")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    repeats, plans = 500 if options.full else 20, {n: methods_of(n) for n in range(2, 6)}
    with tqdm(total=repeats * sum(map(len, plans.values())) + 15) as bar:
        tables = [table_1()]
        tables += [
            simulation_table(n, CASES[max(n, 3)], methods, repeats, bar)
            for n, methods in plans.items()
        ]
        text = "\n".join([*tables, table_6(bar)])
        (options.out / "tables.md").write_text(text, encoding="utf-8")
        for number, figure in enumerate(
            (f for make in (path_figures, law_figures) for f in make()), 1
        ):
            figure.savefig(options.out / f"figure_{number}.png", dpi=110)
            bar.update()
    print(f"{text}\nThe tables and figures are in {options.out}.")


if __name__ == "__main__":
    main()
