"""Markdown tables, printed a row at a time, as the docs hold them."""


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def pair(values):
    return ", ".join(f"{value:.2f}" for value in values)
