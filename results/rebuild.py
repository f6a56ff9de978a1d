"""Writes every report under results/ again from the archives, and then the manual's tables."""

import os
import sys

from pages import ROOT, every_board, write_pages

from harness.cli import main


def report(kind: str, name: str) -> None:
    """Write the tables, figures and page of a board, or of a study if `kind` is "paper"."""
    os.chdir(ROOT)  # Each page shows the command that made it.
    command = "reproduce" if kind == "paper" else "leaderboard"
    if status := main([command, name, "--report-only", "--out", f"results/{kind}"]):
        sys.exit(status)


if __name__ == "__main__":
    report("paper", "all")
    for kind, suite, _ in every_board():
        report(kind, suite)
    write_pages()
