import re
from pathlib import Path

import gpu_coda as gc
from gpu_coda.methods.table import DERIVED, METHODS
from gpu_coda.report.figures import CHANGES, DATA, LEAD, PAIRS, TRUTH, UNCERTAINTY

PACKAGE = Path(gc.__file__).parent


def test_the_layers_above_the_table_name_no_method():
    kinds = [*METHODS.values(), *DERIVED.values()]
    words = [re.escape(word) for kind in kinds for word in (kind.name, kind.title)]
    pattern = re.compile(rf"\b({'|'.join(words)})\b")
    found = []
    for layer in ("store", "report", "study", "cli"):
        for path in [*(PACKAGE / layer).glob("*.*"), *(PACKAGE / layer).glob("web/*")]:
            found += [(path.name, word) for word in pattern.findall(path.read_text("utf-8"))]
    assert not found


def test_no_two_images_share_a_title_which_would_mix_their_figures_in_the_report():
    titles = [kind.title for kind in (*METHODS.values(), *DERIVED.values())] + [
        LEAD,
        PAIRS,
        TRUTH,
        DATA,
        CHANGES,
        UNCERTAINTY,
    ]
    assert len(set(titles)) == len(titles)


def test_each_method_has_a_module_of_its_name():
    assert {name: type(method).__module__ for name, method in METHODS.items()} == {
        name: f"gpu_coda.methods.{name}" for name in METHODS
    }
