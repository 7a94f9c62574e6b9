"""The thesis's workloads: what the cache gains at each level as the cluster grows, and how the strategies compare."""

import json
import math
import os
import sys
from itertools import product
from pathlib import Path
from typing import Any

import servers
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Run = dict[str, Any]

# For each workload, the thesis's best speed-up on its own cluster, by the number of nodes.
THESIS = {
    "tpcc-a": {8: 14.3, 16: 11.5, 40: 7.8},
    "tpcc-b": {8: 7.3, 16: 5.9, 40: 4.1},
    "vacation-a": {16: 3.9, 32: 3.1, 48: 2.5},
    "vacation-b": {16: 1.8, 32: 1.4, 48: 1.3},
    "synthetic-a": {16: 2.0, 32: 2.8, 48: 3.1},
    "synthetic-b": {16: 1.4, 32: 1.6, 48: 1.8},
}
LEVELS = ("cached", "fresh")
# This many drivers in all keep every processor of a small machine busy.
SATURATING = 128
SIGNS_OF_FAILOVER = ("the cluster's members changed", "no replica of partition")
STRATEGIES = ("none", "eager", "batch", "lazy")


def bench(workload: str, nodes: int, *flags: object) -> list[Run]:
    """The run with the default strategy, and then those that it is compared with."""
    duration = os.environ.get("DURATION", "2s")
    first = servers.bench(workload, "--nodes", nodes, "--rtt", "1ms", "--duration", duration, *flags)
    return [first, *first.pop("against")]


def row(*cells: object) -> str:
    line = "| " + " | ".join(map(str, cells)) + " |"
    print(line, flush=True)
    return line + "\n"


def measure_point(workload: str, nodes: int, drivers: int) -> Run | None:
    """Without a cache the two levels send the same messages, so one run is the baseline of both.

    There is no point if the machine is too small: the nodes then wait so long for a processor that they fail over.
    """
    try:
        cached, fresh, plain = bench(workload, nodes, "--drivers", drivers, "--against", "fresh,none")
    except SystemExit as failure:
        if not any(sign in str(failure) for sign in SIGNS_OF_FAILOVER):
            raise
        return None
    return {"workload": workload, "nodes": nodes, "drivers": drivers, "cached": cached, "fresh": fresh, "none": plain}


def speed_up(point: Run, level: str) -> float:
    return float(point[level]["throughput"] / point["none"]["throughput"])


def draw(column: list[Axes], workload: str, points: list[Run]) -> None:
    speed, hits, aborts = column
    for (level, colour), is_alone in product(zip(LEVELS, ("tab:blue", "tab:orange")), (True, False)):
        line = [it for it in points if it["workload"] == workload and (it["drivers"] == 1) == is_alone]
        nodes, style = [it["nodes"] for it in line], "o-" if is_alone else "s--"
        label = f"{level}, {'one driver a node' if is_alone else 'saturated'}"
        speed.plot(nodes, [speed_up(it, level) for it in line], style, color=colour, label=label)
        hits.plot(nodes, [100 * it[level]["hit_rate"] for it in line], style, color=colour)
        aborts.plot(nodes, [100 * it[level]["abort_rate"] for it in line], style, color=colour)
    speed.plot(list(THESIS[workload]), list(THESIS[workload].values()), "x:", color="grey", label="the thesis's best")
    speed.axhline(1, color="black", linewidth=0.5)
    speed.set(title=workload, ylim=(0, None))
    hits.set(ylim=(0, 105))
    aborts.set(ylim=(0, None), xlabel="nodes", xticks=list(THESIS[workload]))


def plot(points: list[Run], path: Path) -> None:
    figure = Figure(figsize=(13, 7), layout="constrained")
    grid = figure.subplots(3, len(THESIS), sharex="col")
    for place, workload in enumerate(THESIS):
        draw(list(grid[:, place]), workload, points)
    for axes, label in zip(grid[:, 0], ("speed-up over no cache", "hit rate, %", "abort rate, %")):
        axes.set(ylabel=label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=90)


def levels(folder: Path) -> None:
    """It takes long, so it keeps the points that the folder already has."""
    names = [f"{level}: {figure}" for level in LEVELS for figure in ("speed-up", "hits", "aborts")]
    table = row("Workload", "Nodes", "Drivers a node", "No cache: commits a second", "No cache: aborts", *names)
    table += row("---", *["--:"] * 10)
    saved = folder / "levels.json"
    points: list[Run] = json.loads(saved.read_text()) if saved.exists() else []
    earlier = {(it["workload"], it["nodes"], it["drivers"]): it for it in points}
    for workload, sizes in THESIS.items():
        for nodes, is_alone in product(sizes, (True, False)):
            drivers = 1 if is_alone else math.ceil(SATURATING / nodes)
            point = earlier.get((workload, nodes, drivers)) or measure_point(workload, nodes, drivers)
            if point is None:
                table += row(workload, nodes, drivers, "too large for this machine", *[""] * 7)
                continue
            if point not in points:
                points.append(point)
                saved.write_text(json.dumps(points))
            plain, cells = point["none"], []
            for level in LEVELS:
                cells += [f"{speed_up(point, level):.2f}", f"{point[level]['hit_rate']:.0%}", f"{point[level]['abort_rate']:.1%}"]
            table += row(workload, nodes, drivers, f"{plain['throughput']:,.0f}", f"{plain['abort_rate']:.1%}", *cells)
    (folder / "levels.md").write_text(table)
    plot(points, folder / "levels.png")


def strategies(folder: Path) -> None:
    table = row("Commits a second", "Nodes", *map(str.title, STRATEGIES), "Adaptive", "Adaptive's speed-up")
    table += row("---", *["--:"] * 7)
    for workload, sizes in THESIS.items():
        nodes, page = min(sizes), folder / f"{workload}.html"
        adaptive, *others = (it["throughput"] for it in bench(workload, nodes, "--runs", 3, "--report", page, "--against", ",".join(STRATEGIES)))
        table += row(workload, nodes, *(f"{it:,.0f}" for it in (*others, adaptive)), f"{adaptive / others[0]:.2f}")
    (folder / "strategies.md").write_text(table)


if __name__ == "__main__":
    parts = {"levels": levels, "strategies": strategies}
    if unknown := set(sys.argv[2:]) - set(parts):
        raise SystemExit(f"there is no {unknown.pop()!r}; choose from {', '.join(parts)}")
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or parts:
        parts[name](Path(sys.argv[1]))
