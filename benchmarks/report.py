"""The results as Markdown tables and a figure."""

import re
from collections import defaultdict
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cases import CASES, VAR_PEERS
from benchmarks.commits import PRESENT
from benchmarks.measure import disagreement, pooled_means

# Standard errors between two posterior means, past which their speeds are not compared.
AGREEMENT = 4
COLOURS = {"guided": "C0", "paper": "C9", "individual": "C9"}
COLOURS |= dict.fromkeys(["stochvol", "factorstochvol", *VAR_PEERS], "C1")
#: Where a page of the manual takes a part's table, or the machine's.
PLACE = re.compile(r"(<!-- benchmark: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def tables(results):
    return {part: write(results[part]) for part, (_, write) in SECTIONS.items() if part in results}


def markdown(results):
    sections = [f"## {SECTIONS[part][0]}\n\n{text}" for part, text in tables(results).items()]
    return "\n\n".join(sections) + "\n"


def filled(page, results):
    """A page's text with this run's tables. A table of another run would mislead beside them."""
    found = tables(results)
    if missing := [part for _, part, _ in PLACE.findall(page) if part not in found]:
        raise SystemExit(
            f"The page has tables that this run lacks: run --parts {' '.join(missing)}"
        )
    return PLACE.sub(lambda place: f"{place[1]}\n{found[place[2]]}\n\n{place[3]}", page)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def median(rows, field):
    return np.median([row[field] for row in rows])


def spread(rows, field):
    values = [row[field] for row in rows]
    if None in values:
        return ""
    ends = f" ({number(min(values))}–{number(max(values))})" if len(values) > 1 else ""
    return number(np.median(values)) + ends


def by_case(part):
    groups = defaultdict(lambda: defaultdict(list))
    for row in part.values():
        groups[row["case"]][row["sampler"]].append(row)
    return groups


def speed_table(part):
    header = ["Case", "Sampler", "Draws × seeds", "Seconds", "Slowest parameter", "Its ESS"]
    header += ["Its ESS a second", "Slowest state's ESS a second", "Largest z of a mean"]
    header += ["Guided is faster by", "Divergences"]
    lines = []
    for name, runs in by_case(part).items():
        case = CASES.get(name)
        for sampler, rows in runs.items():
            least = [{"ess": min(row["ess"].values())} for row in rows]
            lines.append(
                [
                    case.title if case else f"{int(name):,} days",
                    sampler,
                    f"({rows[0]['tune']:,} + {rows[0]['draws']:,}) × {len(rows)}",
                    number(median(rows, "seconds")),
                    ", ".join(sorted({row["slowest"] for row in rows})),
                    number(median(least, "ess")),
                    spread(rows, "speed"),
                    spread(rows, "path_speed"),
                    *_compare(rows, runs.get("guided"), case and case.exact),
                    sum(row["divergences"] for row in rows),
                ]
            )
    return table(header, lines)


def _compare(rows, guided, exact):
    """How far these runs' posterior is from the standard, and then how their speed compares."""
    others = guided and rows is not guided
    if not (exact or others):
        return "", ""
    ratio = number(median(guided, "speed") / median(rows, "speed")) + "×" if others else ""
    if rows[0]["sampler"] in VAR_PEERS:
        return "its own priors", ratio
    if exact:
        standard = {name: (each.mean, each.se_mean) for name, each in exact.items()}
    else:
        standard = pooled_means(guided)
    name, score = disagreement(pooled_means(rows), standard)
    if score > AGREEMENT:
        return f"**{score:.1f} ({name}): disagrees**", ratio and f"({ratio}, to another answer)"
    return f"{score:.1f} ({name})", ratio


def commits_table(part):
    header = ["Case", "Draws × seeds", "Slowest of", "ESS a second", "Earlier commit"]
    header += ["Its ESS a second", "Ratio", "Largest z between their means"]
    lines = []
    for name, runs in by_case(part).items():
        present = runs.pop(PRESENT, [])
        for commit, earlier in runs.items() if present else []:
            sizes = f"({present[0]['tune']:,} + {present[0]['draws']:,}) × {len(present)}"
            where, score = disagreement(pooled_means(present), pooled_means(earlier))
            for kind, field in ("parameters", "speed"), ("states", "path_speed"):
                if present[0][field]:
                    ratio = f"{median(present, field) / median(earlier, field):.2f}"
                    speeds = spread(present, field), commit, spread(earlier, field), ratio
                    agreement = f"{score:.1f} ({where})" if field == "speed" else ""
                    lines.append([CASES[name].title, sizes, kind, *speeds, agreement])
    return table(header, lines)


def lengths_table(part):
    guided = {int(name): runs["guided"] for name, runs in by_case(part).items() if "guided" in runs}
    growth = [
        [
            f"{short:,} to {long:,}",
            number(median(guided[short], "speed") / median(guided[long], "speed")) + "×",
        ]
        for short, long in pairwise(sorted(guided))
    ]
    return speed_table(part) + "\n\n" + table(["Days", "Cost of an effective draw"], growth)


def cores_table(part):
    runs = defaultdict(list)
    for row in part.values():
        runs[row["case"], row["way"]].append(row)
    lines = []
    for (case, way), rows in runs.items():
        gain = median(rows, "speed") / median(runs[case, "one chain"], "speed")
        lines.append([case, way, spread(rows, "seconds"), spread(rows, "speed"), number(gain)])
    return table(["Case", "Run as", "Seconds", "ESS a second", "Against one"], lines)


def startup_table(part):
    lines = [[name, number(row["cold"]), number(row["warm"])] for name, row in part.items()]
    return table(["Sampler", "Cold caches, s", "Warm caches, s"], lines)


def planning_table(part):
    fields = "first", "first_draw", "later", "later_draw"
    header = ["Paths", "A process's first model, s", "With a draw", "A later one, s", "With a draw"]
    return table(header, [[n, *(number(row[f]) for f in fields)] for n, row in part.items()])


def scale_table(part):
    least = next(iter(part.values()))["milliseconds"]
    rows = [(row["assets"], row["days"], row["milliseconds"]) for row in part.values()]
    lines = [[*map(number, row), number(row[-1] / least) + "×"] for row in rows]
    return table(["Assets", "Days", "A draw, ms", "Against the first"], lines)


def after_table(part):
    rows = [
        [name, number(row["seconds"]), number(row["error"]) if "error" in row else ""]
        for name, row in part.items()
    ]
    return table(["", "Seconds", "Error of the log-likelihood"], rows)


def updates_table(part):
    columns = {"update": "Update, s", "refit": "A new fit, s", "effective": "Effective draws"}
    rows = [[name, *(number(row[key]) for key in columns)] for name, row in part.items()]
    return table(["", *columns.values()], rows)


def listing(part):
    ((title, row),) = part.items()
    return table(["", title.capitalize()], [[name, number(value)] for name, value in row.items()])


SECTIONS = {
    "machine": ("Machine", lambda part: table(["Machine", ""], part.items())),
    "speed": ("Speed", speed_table),
    "commits": ("Against an earlier commit", commits_table),
    "lengths": ("Length of the series", lengths_table),
    "cores": ("Two cores", cores_table),
    "startup": ("From a new process to the first draw", startup_table),
    "planning": ("Planning paths of 1,000 days, each with its own parameters", planning_table),
    "scale": ("The size of a model with two factors", scale_table),
    "fit": ("A default four-chain fit of the S&P 500", listing),
    "million": ("A long series, with the path left out of the trace", listing),
    "after": ("After a fit of the S&P 500", after_table),
    "updates": ("One new day for a default fit", updates_table),
}


def plot(results, file):
    bars = sum(map(len, by_case(results.get("speed", {})).values()))
    figure = Figure(figsize=(11, max(5, 0.19 * bars)), layout="constrained")
    if "lengths" in results:
        left, right = figure.subplots(1, 2, width_ratios=[3, 2])
        _plot_lengths(right, results["lengths"])
    else:
        left = figure.subplots()
    _plot_speed(left, results.get("speed", {}))
    figure.savefig(file, dpi=110)


def _plot_speed(ax, part):
    position, ticks = 0, {}
    for name, runs in by_case(part).items():
        for sampler, rows in runs.items():
            speeds = [row["speed"] for row in rows]
            ax.barh(position, np.median(speeds), color=COLOURS.get(sampler, "C7"))
            ax.plot(speeds, [position] * len(speeds), "k|", markersize=4)
            ax.annotate(
                f"  {number(np.median(speeds))}", (max(speeds), position), va="center", size=8
            )
            ticks[position] = f"{CASES[name].title}: {sampler}"
            position += 1
        position += 0.6
    ax.set_yticks(list(ticks), list(ticks.values()), size=8)
    ax.set(
        xscale="log", xlabel="Least ESS a second (median, and each seed)", title="Speed on one core"
    )
    ax.margins(x=0.16, y=0.01)
    ax.invert_yaxis()


def _plot_lengths(ax, part):
    groups = by_case(part)
    for sampler in sorted({row["sampler"] for row in part.values()}):
        days = sorted(int(name) for name, runs in groups.items() if sampler in runs)
        speeds = [median(groups[str(length)][sampler], "speed") for length in days]
        ax.loglog(days, speeds, "o-", color=COLOURS.get(sampler, "C7"), label=sampler)
        ax.legend()
    ax.set(xlabel="Days", ylabel="Least ESS a second", title="Speed against length")
