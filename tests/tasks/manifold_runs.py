"""Running a shipped config in this process."""

import json

from rbo_lightning.cli import main


def run(folder, config, *options, command="run"):
    """The run's metrics and its folder."""
    before = set(folder.rglob("result.json"))
    source = ["--config", config] if config else []
    quiet = [f"--trainer.default_root_dir={folder}", "--trainer.enable_progress_bar=false"]
    assert main([command, *source, *map(str, options), *quiet]) == 0
    (result,) = set(folder.rglob("result.json")) - before
    return json.loads(result.read_text())["metrics"], result.parent
