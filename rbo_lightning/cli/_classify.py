"""`rbo classify`: label images from a few examples of each class."""

import argparse
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._experiment.arguments import expose_user_modules
from .._experiment.console import quieten, suggestion, tell
from .._storage.spreadsheet import as_text, check_format, is_workbook, write_names
from ..errors import BilevelError, ConfigurationError, DataError

if TYPE_CHECKING:
    from ..tasks import PhotoClassifier


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError(f"give true or false, not '{text}'")
    return text.lower() in ("true", "yes")


_NEEDED = {"type": _path, "required": True}
_OPTIONS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "--support": ("DIR", "labelled examples, as DIR/<label>/*", _NEEDED),
    "--query": ("DIR", "the images to label", _NEEDED),
    "--output": ("FILE", "the .csv, .tsv or .xlsx file to write, with path, label and probability", _NEEDED),
    "--backbone": ("NAME", "a timm name, Hugging Face id or folder (default: facebook/dinov2-small)", {}),
    "--transductive": (
        "BOOL",
        "true lets the queries inform each other (default: false)",
        {"type": _boolean, "nargs": "?", "const": True, "default": False},
    ),
    "--ckpt_path": ("FILE", "the checkpoint of a few-shot run, to use instead", {"type": _path}),
    "--import": (
        "MODULE",
        "a Python module that defines the checkpoint's own head, backbone or task; it may be repeated",
        {"action": "append", "default": [], "dest": "modules"},
    ),
}
_COLUMNS = ("path", "label", "probability")
_SHEET_ENDING = "-uncertain.png"


def execute(command: str, words: list[str]) -> None:
    for option in (word.partition("=")[0] for word in words if word.startswith("--")):
        if option not in (*_OPTIONS, "--help"):
            raise ConfigurationError(f"There is no option '{option}'.{suggestion(option, _OPTIONS)}")
    parser = argparse.ArgumentParser(f"rbo {command}", description="Label images from a few examples.")
    for option, (metavar, meaning, settings) in _OPTIONS.items():
        parser.add_argument(option, metavar=metavar, help=meaning, **settings)
    options = parser.parse_args(words)
    output = options.output
    inputs = [path.resolve() for path in (options.ckpt_path, options.support, options.query) if path]
    if output.is_dir() or output.resolve() in inputs:
        raise ConfigurationError(f"--output cannot be {output}. Name a CSV file.")
    check_format(output)

    from ..report._pictures import draw_least_certain
    from ..tasks.few_shot._classify import label_files

    quieten()
    expose_user_modules()
    for name in options.modules:  # a checkpoint never imports by itself, since that would run code
        try:
            importlib.import_module(name.removesuffix(".py"))
        except (ImportError, TypeError, ValueError) as error:
            raise ConfigurationError(
                f"--import {name} failed: {error}. Name a module that is installed or in the current folder."
            ) from error
    sheet = output.with_name(output.stem + _SHEET_ENDING)
    arguments = {} if options.backbone is None else {"backbone": options.backbone}
    labelling, classifier = label_files(
        options.ckpt_path, options.support, options.query, options.transductive, arguments, skip=sheet
    )
    rows = [(str(p.path), p.label, p.probability) for p in labelling.predictions()]
    try:
        write_names(output, _COLUMNS, ((path, label, round(x, 6)) for path, label, x in rows))
    except BilevelError:  # the labels are not to be lost
        print("\n".join(f"{path}\t{label}\t{probability:.4f}" for path, label, probability in rows))
        if classifier is not None:
            print(_how_well(classifier, options.transductive))
        raise
    marked = next((name for row in rows for name in row[:2] if as_text(name) != name), None)
    if marked and not is_workbook(output):
        tell(f"Names that a spreadsheet would rewrite are marked as text, as in {as_text(marked)}")
    print(f"Labelled {len(rows)} image{'' if len(rows) == 1 else 's'}; results in {output}")
    if classifier is not None:
        print(_how_well(classifier, options.transductive))
    draw_least_certain(sheet, labelling)
    print(f"The least certain are drawn in {sheet}")
    if count := labelling.unreadable:
        raise DataError(
            f"{count} of {count + len(rows)} images could not be read. The warning above says why."
        )


def _how_well(classifier: "PhotoClassifier", transductive: bool) -> str:
    checked = classifier.leave_one_out
    if checked is None:
        return "With one example a class, the accuracy is unknown and the probabilities are rough."
    low, high = checked.interval
    lines = [
        f"Leave-one-out accuracy on the support{', without transduction' if transductive else ''}: "
        f"{checked.accuracy:.1%} ({checked.correct} of {checked.total}; 95% interval {low:.0%} to {high:.0%})"
    ]
    if alone := len(classifier.support) - checked.total:
        lines.append(f"That leaves out {alone} class{'' if alone == 1 else 'es'} with only one example.")
    if not transductive:
        lines.append(f"Tuned on it: penalty {classifier.penalty:.3g}, scale {classifier.scale:.3g}")
        if len(classifier.shares) > 1:
            lines[-1] += f", {1 - classifier.shares[0]:.0%} of the weight on the patches"
    return "\n".join(lines)
