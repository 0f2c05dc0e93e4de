"""Finding and reading configs."""

import difflib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from .._storage.text import decode_text
from ..errors import ConfigurationError, DataError
from .console import suggestion

DEFAULT_CONFIG = "few_shot/glyphs"

_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs", "prior_init_args", "<<")
# These hold labels and headings, of which YAML would read Yes as true, 010 as 8 and 1.10 as 1.1.
NAME_SETTINGS = re.compile("positive|ignore_columns|keys|(features|matrices|labels|targets|groups)_key")
_PACKAGE = Path(__file__).resolve().parents[1]
# The wheel carries the configs inside the package; a checkout has them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped_configs() -> dict[str, Path]:
    paths = sorted(SHIPPED.rglob("*.yaml"))
    return {path.relative_to(SHIPPED).with_suffix("").as_posix(): path for path in paths}


def find_config(name: str) -> Path:
    """The file at the path `name`, or else the shipped config of that name."""
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return path.absolute()
    shipped = shipped_configs()
    key = name.replace("\\", "/").removeprefix("configs/").removesuffix(".yaml")
    if key in shipped:
        return shipped[key]
    same_ending = [other for other in shipped if other.endswith(f"/{key}")]
    neighbours = [str(other) for other in path.parent.glob("*.y*ml")]
    hint = suggestion(same_ending[0] if same_ending else name, [*shipped, *neighbours])
    raise ConfigurationError(f"There is no config '{name}'.{hint} `rbo configs` lists the shipped ones.")


def config_name(path: Path) -> str:
    return next((name for name, shipped in shipped_configs().items() if shipped == path), path.stem)


def as_first_released(path: Path) -> Path:
    """A shipped config as first released, if it has since come to describe another model or method."""
    first = Path(__file__).with_name("first_configs") / f"{config_name(path)}.yaml"
    return first if path.is_relative_to(SHIPPED) and first.is_file() else path


def as_trained(path: Path, entry: dict[str, Any]) -> Path:
    """The version of a config that fits a checkpoint, given our entry in that."""
    if (first := as_first_released(path)) == path:
        return path
    before, now = (yaml.safe_load(x.read_bytes())["model"]["class_path"] for x in (first, path))
    return first if entry.get("format_version") == 1 or before == entry.get("class_path") != now else path


def read_config(path: Path) -> str:
    """The text of a config, in whichever encoding it was saved, once it is known to be sound YAML."""
    try:
        text = decode_text(path.read_bytes(), str(path))
        root = yaml.compose(text, yaml.SafeLoader)
    except OSError as error:
        raise ConfigurationError(f"Cannot read {path}: {error.strerror}.") from error
    except DataError as error:
        raise ConfigurationError(str(error)) from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        odd_spaces = "\t" in text or "\xa0" in text
        remedy = " The file has tabs or non-breaking spaces; use plain spaces." if odd_spaces else ""
        raise ConfigurationError(f"{path}, line {line}, is not YAML: {error.problem}.{remedy}") from error
    except yaml.YAMLError as error:
        raise ConfigurationError(f"{path} is not YAML: {str(error).splitlines()[0]}.") from error
    if not isinstance(root, yaml.MappingNode):
        raise ConfigurationError(f"{path} holds no settings. A config has sections such as `model:`.")
    for section, mapping in _mappings(root, "", seen=set()):
        _check_keys(mapping, section, path)
    names = [
        value
        for key, data in root.value
        if key.value == "data"
        for _, mapping in _mappings(data, "", seen=set())
        for name, value in mapping.value
        if NAME_SETTINGS.fullmatch(str(name.value))
    ]
    return yaml.serialize(root) if sum(map(_as_text, names)) else text


def names_as_written(value: str) -> str:
    """A list or mapping from the command line, in which YAML finds only text."""
    with suppress(yaml.YAMLError):
        if isinstance(node := yaml.compose(value, yaml.SafeLoader), yaml.CollectionNode) and _as_text(node):
            return yaml.serialize(node)
    return value


def _as_text(node: yaml.Node) -> int:
    """Tags a value, or the values in it, as text. Returns how many were not. Null stays null."""
    items = (
        [node]
        if isinstance(node, yaml.ScalarNode)
        else [x[1] if isinstance(x, tuple) else x for x in node.value]
    )
    typed = [x for x in items if x.tag.endswith((":bool", ":int", ":float", ":timestamp"))]
    for item in typed:
        item.tag = "tag:yaml.org,2002:str"
    return len(typed)


def _mappings(node: yaml.Node, section: str, seen: set[yaml.Node]) -> Iterator[tuple[str, yaml.MappingNode]]:
    """Each mapping within `node`, with the key that it stands under."""
    if node in seen or isinstance(node, yaml.ScalarNode):
        return
    seen.add(node)  # an alias may lead back to it
    if isinstance(node, yaml.MappingNode):
        yield section, node
        for key, value in node.value:
            yield from _mappings(value, str(key.value), seen)
    else:
        for item in node.value:
            yield from _mappings(item, section, seen)


def _check_keys(mapping: yaml.MappingNode, section: str, path: Path) -> None:
    """Refuse what the parser would drop without a word, or blame on the wrong key."""
    names = [str(key.value) for key, _ in mapping.value]
    for index, (name, (key, value)) in enumerate(zip(names, mapping.value, strict=True)):
        place = f"{path}, line {key.start_mark.line + 1}"
        if name in names[:index]:
            raise ConfigurationError(f"{place}: '{name}' is set a second time. Merge the two.")
        if name == "class_path" and not (value.tag.endswith(":str") and value.value):
            raise ConfigurationError(f"{place}: class_path names no class. Write one, as in my_file.MyClass.")
        if name in _CLASS_KEYS or name.startswith("init_args."):
            continue
        near = difflib.get_close_matches(name, _CLASS_KEYS[:2], n=1, cutoff=0.88)
        if near and section != "init_args":
            raise ConfigurationError(f"{place}: there is no key '{name}'. Did you mean '{near[0]}'?")
        if "class_path" in names:
            raise ConfigurationError(f"{place}: '{name}' stands beside class_path. Move it under init_args.")
