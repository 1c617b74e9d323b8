"""Draws docs/benchmarks.svg from the table for `build` in docs/benchmarks.md, so that the figures stand in one place."""

import itertools
from html import escape

from harness import REPO

WIDTH, MARGIN, ROW = 720, 16, 44


def rows() -> list[tuple[str, float]]:
    lines = (REPO / "docs/benchmarks.md").read_text().split("| `build` | Seconds |")[1].splitlines()[2:]
    cells = [line.split("|") for line in itertools.takewhile(bool, lines)]
    return [(cell[1].strip().replace("`", ""), float(cell[2].split()[0])) for cell in cells]


def main() -> None:
    bars = rows()
    scale, height = (WIDTH - 2 * MARGIN - 60) / max(seconds for _, seconds in bars), 48 + ROW * len(bars)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13">',
        f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
        f'<text x="{MARGIN}" y="24" font-weight="bold">Seconds from a registry to a synced disk, image “build”</text>',
    ]
    for number, (label, seconds) in enumerate(bars):
        top, length = 54 + ROW * number, round(seconds * scale)
        colour = "#1f6feb" if label.startswith("davit") else "#9aa4af"
        parts += [
            f'<text x="{MARGIN}" y="{top}">{escape(label)}</text>',
            f'<rect x="{MARGIN}" y="{top + 6}" width="{length}" height="16" fill="{colour}"/>',
            f'<text x="{MARGIN + length + 6}" y="{top + 19}">{seconds:.1f}</text>',
        ]
    (REPO / "docs/benchmarks.svg").write_text("\n".join([*parts, "</svg>\n"]))


if __name__ == "__main__":
    main()
