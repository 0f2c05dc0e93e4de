"""Leaves a redirect at the address of each page that an earlier release had."""

from pathlib import Path

MOVED = {
    "algorithms": "methods/#published-methods",
    "auto": "methods/#the-default-method",
    "calibration": "tasks/#calibrate-to-a-new-person",
    "comparisons": "cli/#comparing-methods",
    "concepts": "theory/",
    "euclidean-tasks": "tasks/",
    "machines": "scaling/#devices",
    "manifold-tasks": "tasks/",
    "own-few-shot": "few-shot/#your-own-head",
    "own-manifold": "geometry/#your-own-manifold",
    "own-part": "methods/#writing-your-own-part",
    "own-task": "getting-started/#a-first-problem",
    "speed": "benchmarks/",
    "tables": "data/#your-own-tables-and-arrays",
    "tutorial": "getting-started/#under-a-trainer",
    "two-stages": "few-shot/#two-stages",
}
PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Moved</title>
<meta http-equiv="refresh" content="0; url=../{0}"><link rel="canonical" href="../{0}">
This page has <a href="../{0}">moved</a>.</html>
"""


def on_post_build(config):
    site = Path(config.site_dir)
    for old, new in MOVED.items():
        folder, _, anchor = new.partition("#")
        content = (site / folder / "index.html").read_text(encoding="utf-8")
        if anchor and f'id="{anchor}"' not in content:
            raise ValueError(f"{old} is redirected to {new}, which has no such heading. Correct it in MOVED.")
        (site / old).mkdir(exist_ok=True)
        (site / old / "index.html").write_text(PAGE.format(new), encoding="utf-8")
