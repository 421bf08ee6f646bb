"""What the scripts that draw figures share."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure


def figure_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("-o", "--out", type=Path, default=Path("results"), help="the folder for the figures")
    return parser


def panels(count, width=4.2):
    figure = Figure(figsize=(width * count + 1.6, 3.3), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def save(figure, folder, name):
    """Save with one legend, taken from the panel with the most lines."""
    handles, labels = max((axes.get_legend_handles_labels() for axes in figure.axes), key=lambda pair: len(pair[0]))
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)


def markdown(header, rows):
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *([name, *cells] for name, cells in rows.items())]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
