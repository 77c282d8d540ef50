"""Is the failure probability under 5%? Three schools of statistics answer from the same tests.

This follows Aughenbaugh and Herrmann (DETC2007-35158): their Tables 1 to 3, and Figures 1 to 9
as pass_fail_1.png to pass_fail_9.png.
"""

import jax
import numpy as np
from matplotlib import pyplot

import jaxrel as rel

LIMIT = 0.05
GOOD, BAD = 0.04, 0.06  # true failure probabilities on either side of the limit
SIZES = np.arange(0, 501)
NAMES = "no information", "partial, good", "partial, bad", "substantial, good", "substantial, bad"

# Tables 4 and 5: for each true value, the priors in the order of NAMES.
PRECISE = {
    GOOD: [(1, 1), (1.1, 25), (1.8, 22), (4, 96), (6, 94)],
    BAD: [(1, 1), (1.7, 23), (1, 26), (6, 94), (4, 96)],
}
VACUOUS = (0, 1), (0, 2)
WEAK_LOW, WEAK_HIGH = ((0, 0.05), (20, 30)), ((0.05, 0.1), (20, 30))
STRONG_LOW, STRONG_HIGH = ((0.035, 0.045), (80, 120)), ((0.055, 0.065), (80, 120))
ROBUST = {
    GOOD: [VACUOUS, WEAK_LOW, WEAK_HIGH, STRONG_LOW, STRONG_HIGH],
    BAD: [VACUOUS, WEAK_HIGH, WEAK_LOW, STRONG_HIGH, STRONG_LOW],
}


def expected(prior, sizes=SIZES):
    """The posteriors if exactly 4% of the items fail."""
    return prior.update(GOOD * sizes, sizes)


def tables() -> None:
    sizes = np.array([25, 50, 100, 200, 500, 1000, 2000])
    failures, trials = np.r_[0:11, GOOD * sizes], np.r_[[100] * 11, sizes]
    robust = rel.BetaSet.vacuous().update(failures, trials).quantile(0.95)
    limits = np.transpose(
        [
            rel.Trials(failures, trials).upper_limit(0.95, method="wald"),
            rel.Beta(1, 1).update(failures, trials).quantile(0.95),
            robust.lower,
            robust.upper,
        ]
    )
    for title, rows in ("Table 1", range(11)), ("Table 2", range(11, 18)):
        print(f"\n{title}: 95% upper limits\nfailures  trials    Wald  uniform  vacuous set")
        for i in rows:
            wald, uniform, low, high = limits[i]
            counts = f"{failures[i]:8.0f}{trials[i]:8d}"
            print(f"{counts}{wald:8.3f}{uniform:9.3f}  {low:.3f} to {high:.3f}")
    padded = np.resize(sizes, SIZES.size)  # the figures' shape, so one compilation serves both
    uniform = np.asarray(expected(rel.Beta(1, 1), padded).cdf(LIMIT))
    robust = jax.device_get(expected(rel.BetaSet.vacuous(), padded).cdf(LIMIT))
    print("\nTable 3: P(failure probability <= 0.05)\ntrials  uniform  vacuous set")
    for i, size in enumerate(sizes):
        print(f"{size:6d}{uniform[i]:9.3f}  {robust.lower[i]:.3f} to {robust.upper[i]:.3f}")


def save(figure, number: int, title: str) -> None:
    figure.suptitle(f"Figure {number}. {title}")
    figure.savefig(f"pass_fail_{number}.png", dpi=90)
    pyplot.close(figure)


def beliefs() -> None:
    """Figures 1 to 4: what each prior comes to believe."""
    precise = {name: expected(rel.Beta(*p)) for name, p in zip(NAMES, PRECISE[GOOD], strict=True)}
    robust = {name: expected(rel.BetaSet(*p)) for name, p in zip(NAMES, ROBUST[GOOD], strict=True)}
    chances = {name: model.cdf(LIMIT) for name, model in precise.items()}
    wider = expected(rel.BetaSet((0.035, 0.055), (80, 120)))  # the text's good set for Figure 2
    ranges = {NAMES[3]: wider.cdf(LIMIT), NAMES[4]: robust[NAMES[4]].cdf(LIMIT)}
    within = "P(failure probability <= 0.05)"
    for number, title, label, top, curves in [
        (1, "A good and a bad prior", within, 1, {name: chances[name] for name in NAMES[3:]}),
        (2, "A good and a bad set of priors", within, 1, ranges),
        (3, "Quantity and quality of prior information", within, 1, chances),
        (4, "Range of the estimate", "Mean", 0.12, {k: v.mean() for k, v in robust.items()}),
    ]:
        figure, ax = pyplot.subplots(figsize=(6.4, 4))
        for name, curve in curves.items():
            if isinstance(curve, rel.Bounds):
                ax.fill_between(SIZES, curve.lower, curve.upper, alpha=0.35, label=name)
            else:
                ax.plot(SIZES, curve, label=name)
        ax.set(xlabel="Items tested, of which 4% fail", ylabel=label, ylim=(0, top))
        ax.legend(fontsize="small")
        save(figure, number, title)


def curve(model, truth: float, confidence: float = 0.8):
    method = "wald" if isinstance(model, rel.Trials) else "exact"
    return rel.operating_characteristic(model, SIZES, truth, LIMIT, confidence, method=method)


def panels(number: int, title: str, curves, undecided: bool) -> None:
    """A row for each true value, with the chances of the right verdict and of the wrong one."""
    columns = 2 + undecided
    figure, grid = pyplot.subplots(2, columns, figsize=(4 * columns, 6), sharex=True, sharey=True)
    for row, truth in zip(grid, (BAD, GOOD), strict=True):
        named = curves(truth)
        verdicts = ("reject", "accept") if truth > LIMIT else ("accept", "reject")
        kinds = zip((*verdicts, "undecided"), ("Right", "Wrong", "No"), strict=True)
        for ax, (verdict, kind) in zip(row, kinds, strict=False):
            rel.plot.operating_characteristic(named, verdict=verdict, ax=ax)
            ax.set_title(f"{kind} decision, true value {truth}", fontsize="medium")
            if ax is not grid[0, 1]:
                ax.get_legend().remove()
            if truth == BAD:
                ax.set_xlabel("")
    save(figure, number, title)


def decisions() -> None:
    """Figures 5 to 9: how often each school decides rightly."""

    def classical(truth):
        return {"Wald limit at 95%": curve(rel.Trials(), truth, 0.95)}

    def bayesian(kind, priors):
        return lambda truth: {
            name: curve(kind(*prior), truth)
            for name, prior in zip(NAMES, priors[truth], strict=True)
        }

    def schools(confidence):
        models = {"uniform prior": rel.Beta(1, 1), "vacuous set": rel.BetaSet(*VACUOUS)}
        return lambda truth: (
            classical(truth) | {name: curve(m, truth, confidence) for name, m in models.items()}
        )

    panels(5, "Classical decisions", classical, undecided=False)
    panels(6, "Precise Bayesian decisions", bayesian(rel.Beta, PRECISE), undecided=False)
    panels(7, "Robust Bayesian decisions", bayesian(rel.BetaSet, ROBUST), undecided=True)
    panels(8, "No prior information, accepting at 80%", schools(0.8), undecided=True)
    panels(9, "No prior information, accepting at 95%", schools(0.95), undecided=True)


def main() -> None:
    rel.setup()
    tables()
    with pyplot.rc_context({"figure.constrained_layout.use": True}):
        beliefs()
        decisions()
    print("\nThe smallest test that passes 4% with chance 0.95 and 6% with chance 0.10")
    print(rel.acceptance_plan(GOOD, BAD, producer_risk=0.05, consumer_risk=0.1))


if __name__ == "__main__":
    main()
