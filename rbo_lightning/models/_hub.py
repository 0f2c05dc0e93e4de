"""Fetching and loading a pretrained network. Only settings and tensors are read, never code."""

import importlib
import json
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._storage.checksums import verify_archive
from ..errors import BilevelError, ConfigurationError, DataError
from ._pixels import IMAGENET, Pixels, measure
from ._pooling import Pooled as _Pooled  # whole modules that 0.2.0 pickled name it so

_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_PROCESSORS = ("preprocessor_config.json", "processor_config.json")


def load(name: str, image_size: int | None) -> tuple[nn.Module, Pixels, str]:
    """A network from normalised images to one vector each, its input, and all but the weights that built it."""
    folder = folder_of(name)
    try:
        config = settings_in(folder / "config.json")
        if not any(folder.glob("*.safetensors")):
            for file in folder.iterdir():
                if file.suffix in (".bin", ".pt", ".pth"):
                    verify_archive(file)
        library = _library("timm" if _is_timm(config) else "transformers")
        with torch.random.fork_rng([]):  # the initial weights are replaced, and must not move the user's seed
            if _is_timm(config):
                network, pixels = _from_timm(library, name, folder, image_size)
            else:
                with _quiet(library.logging):
                    network, pixels = _from_transformers(library, folder)
    except BilevelError:
        raise
    except Exception as error:  # the two libraries raise many kinds
        raise DataError(
            f"The backbone {name} cannot be loaded from {folder}: {_first_line(error)} The folder needs the "
            "config.json and the weights of an image model of timm or transformers. Code that comes with a "
            "model is never run."
        ) from error
    return network, pixels, repr((library.__version__, config))


def folder_of(name: str) -> Path:
    return local_folder(name) or _download(name)


def local_folder(name: str) -> Path | None:
    path = Path(name).expanduser()
    if path.is_dir():
        return path.absolute()
    if path.exists() or path.is_absolute() or name.startswith(".") or len(path.parts) > 2:
        raise ConfigurationError(
            f"The backbone {name} is not a folder. Give the folder that holds config.json and "
            "model.safetensors, a timm name or a Hugging Face id."
        )
    return None


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ConfigurationError(
            f"Pretrained backbones need {name}, which cannot be imported ({error}). In your clone of "
            'rbo-lightning, run: pip install -e ".[pretrained]"'
        ) from error


def settings_in(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8-sig"))


def _is_timm(config: dict[str, Any]) -> bool:
    return "architecture" in config


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")[:300] + "."


def _download(name: str) -> Path:
    """The model's folder in the Hugging Face cache. A model that is there needs no network."""
    hub = _library("huggingface_hub")
    repository = name if "/" in name else _timm_repository(name)

    def fetch(*choices: str, revision: str | None = None, required: bool = True) -> Path:
        known = {file: hub.try_to_load_from_cache(repository, file, revision=revision) for file in choices}
        if cached := [path for path in known.values() if isinstance(path, str)]:
            return Path(cached[0])
        for file in [file for file in choices if known[file] is None]:  # the others are known to be absent
            try:
                return Path(hub.hf_hub_download(repository, file, revision=revision))
            except hub.errors.EntryNotFoundError as error:
                if isinstance(error, hub.errors.LocalEntryNotFoundError):  # no connection
                    raise
        if required:
            raise FileNotFoundError(f"It has no {' or '.join(choices)}")
        return Path()

    try:
        config = fetch("config.json")
        fetch(*_WEIGHTS, revision=config.parent.name)
        if not _is_timm(settings_in(config)):
            fetch(*_PROCESSORS, revision=config.parent.name, required=False)
    except Exception as error:  # of the network, the disk or the hub
        raise DataError(
            f"The backbone {name} is not a folder, and cannot be downloaded: {_first_line(error)} Check the "
            f"name and the connection. Or run `hf download {repository} --local-dir DIR` on another machine, "
            "copy DIR here and give it as the backbone (--backbone DIR)."
        ) from error
    return config.parent


def _timm_repository(name: str) -> str:
    try:
        repository = _library("timm").models.get_pretrained_cfg(name).hf_hub_id
    except (RuntimeError, AttributeError):
        repository = None
    if not repository:
        raise ConfigurationError(
            f"The backbone {name} is neither a folder nor a pretrained model of timm. Give a name such as "
            "resnet18, or a Hugging Face id such as facebook/dinov2-small."
        )
    return repository


def _require_weights(folder: Path, missing: set[str]) -> None:
    """Both libraries draw at random what a file lacks."""
    if missing:
        raise DataError(
            f"{folder} lacks {len(missing)} weights, such as {min(missing)}. Fetch the model again."
        )


def _from_timm(timm: Any, name: str, folder: Path, image_size: int | None) -> tuple[nn.Module, Pixels]:
    settings = settings_in(folder / "config.json")
    fixed = settings.get("pretrained_cfg", settings).get("fixed_input_size")
    side = image_size if fixed else None
    options: dict[str, Any] = {"pretrained": True, "num_classes": 0, "img_size": side}
    if local_folder(name) or "/" in name:
        name = f"local-dir:{folder}"
    else:  # names of several architectures, such as those with QuickGELU and without, may share one folder
        options["pretrained_cfg_overlay"] = {"source": "local-dir", "file": str(folder)}
    if settings.get("model_type") == "timm_wrapper" and (folder / _WEIGHTS[0]).exists():
        # It was saved by transformers, which may prefix the names.
        stored = timm.models.load_state_dict(str(folder / _WEIGHTS[0]))
        weights = {key.removeprefix("timm_model."): x for key, x in stored.items()}
        options["pretrained_cfg_overlay"] = {"source": "", "state_dict": weights}
    with _missing_keys() as missing:
        network = timm.create_model(name, **options)
        # timm saves a model's pooling, but does not read it.
        pooling, built = settings.get("global_pool"), getattr(network, "global_pool", None)
        if pooling and isinstance(built, str) and pooling != built:
            missing.clear()
            network = timm.create_model(name, global_pool=pooling, **options)
    _require_weights(folder, missing)
    if "QuickGELU" in str(network.pretrained_cfg.get("notes")) and "QuickGELU" not in repr(network):
        warnings.warn(
            f"{name} was trained with QuickGELU, but is built with GELU. For its makers' features, give the "
            "timm name with quickgelu in it, as in vit_base_patch32_clip_quickgelu_224.openai.",
            stacklevel=1,
        )
    return network, Pixels.of_timm(network)


@contextmanager
def _missing_keys() -> Iterator[set[str]]:
    """What `load_state_dict` misses in the modules that are built meanwhile. timm only logs it."""
    missing: set[str] = set()

    def watch(parent: nn.Module, *_: Any) -> None:
        hooks.enter_context(
            parent.register_load_state_dict_post_hook(lambda _, keys: missing.update(keys.missing_keys))
        )

    with ExitStack() as hooks, nn.modules.module.register_module_module_registration_hook(watch):
        yield missing


def _from_transformers(transformers: Any, folder: Path) -> tuple[nn.Module, Pixels]:
    safely = {"trust_remote_code": False, "local_files_only": True}
    config = transformers.AutoConfig.from_pretrained(folder, **safely)
    classifier = transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING.get(type(config), None)
    classifier = classifier[0] if isinstance(classifier, tuple | list) else classifier
    fine_tuned = bool(classifier) and "ForImageClassification" in str(config.architectures)
    read = (classifier if fine_tuned else transformers.AutoModel).from_pretrained
    options = safely | {"weights_only": True, "output_loading_info": True, "dtype": torch.float32}
    # The attention is named here, since a config could otherwise name a kernel to download and run.
    try:
        whole, report = read(folder, attn_implementation="sdpa", **options)
    except ValueError:
        whole, report = read(folder, attn_implementation="eager", **options)
    if whole.main_input_name != "pixel_values" and not hasattr(whole, "vision_model"):
        raise ConfigurationError(f"{folder} holds a {type(whole).__name__}. Give a model of images.")

    tensors, missing = whole.state_dict(keep_vars=True), set(report["missing_keys"])
    absent = {id(tensors[key]) for key in missing & tensors.keys()}
    network = _Pooled(whole, classifier, lambda part: any(id(x) in absent for x in part.parameters()))
    used = set(map(id, network.state_dict(keep_vars=True).values()))
    _require_weights(folder, missing - {key for key, x in tensors.items() if id(x) not in used})

    if any((folder / file).exists() for file in _PROCESSORS):
        return network, measure(transformers.AutoImageProcessor.from_pretrained(folder, **safely))
    warnings.warn(
        f"{folder} has no {_PROCESSORS[0]}, so images get ImageNet's size and normalisation, which may not be "
        "the model's. Save its image processor there too.",
        stacklevel=1,
    )
    return network, IMAGENET


@contextmanager
def _quiet(logging: Any) -> Iterator[None]:
    """Without the report that a classifier's last layer goes unused."""
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
