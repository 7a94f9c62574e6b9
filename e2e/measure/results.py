"""Figures beside their targets, as a table and a plot."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure


@dataclass
class Result:
    workload: str
    peer: str
    ours: float
    theirs: float
    target: float
    less_is_better: bool = False

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def is_met(self) -> bool:
        return self.ratio <= self.target if self.less_is_better else self.ratio >= self.target

    def row(self) -> str:
        target = f"{'at most ' * self.less_is_better}{self.target:g}{', missed' * (not self.is_met)}"
        return f"| {self.workload} | {self.peer} | {self.ours:,.0f} | {self.theirs:,.0f} | {self.ratio:.2f} | {target} |"


def medians(ours: Callable[[], float], theirs: Callable[[], float]) -> tuple[float, float]:
    """They take turns, so that a change in the machine's speed falls on both alike."""
    runs = [(ours(), theirs()) for _ in range(3)]
    return median(run[0] for run in runs), median(run[1] for run in runs)


def plot(results: list[Result], path: Path) -> None:
    figure = Figure(figsize=(8, 1.2 + 0.35 * len(results)), layout="constrained")
    axes = figure.subplots()
    names = [f"{result.workload} ({result.peer.split(',')[0]})" for result in results]
    colours = ["tab:blue" if result.is_met else "tab:orange" for result in results]
    axes.bar_label(axes.barh(names, [result.ratio for result in results], color=colours), fmt="%.2f", padding=8)
    axes.scatter([result.target for result in results], names, marker="|", color="black", s=200, label="target")
    axes.set(xlabel="gmu's figure divided by the peer's; orange misses its target", xmargin=0.1)
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path)


def report(stem: Path, parts: Mapping[str, Callable[[], Iterator[Result]]], chosen: list[str]) -> None:
    """Runs the chosen parts, or all if none is, and writes STEM.md and STEM.png."""
    if unknown := set(chosen) - set(parts):
        raise SystemExit(f"there is no {unknown.pop()!r}; choose from {', '.join(parts)}")
    stem.parent.mkdir(parents=True, exist_ok=True)
    results, table = [], "| Workload | Peer | gmu | Peer | Ratio | Target |\n|---|---|--:|--:|--:|--:|\n"
    print(table, end="")
    for name in chosen or parts:
        for result in parts[name]():
            print(result.row(), flush=True)
            results.append(result)
    stem.with_suffix(".md").write_text(table + "".join(f"{result.row()}\n" for result in results))
    plot(results, stem.with_suffix(".png"))
