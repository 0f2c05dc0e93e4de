"""From configs and overrides to a model, its data and the Trainer's settings."""

import importlib
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import LightningModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, instantiate_class
from torch.nn import Module
from torch.optim import Optimizer

from ..data._files.account import ACCOUNTS
from ..errors import ConfigurationError
from ..models import load_weights
from ..module import BilevelModule
from ..module._checkpoint_entry import KEY, require_resumable
from ..module._checkpoint_io import read
from .arguments import Arguments, expose_user_modules, split_arguments
from .configs import as_first_released, as_trained, config_name
from .console import causes, quieten
from .parser import Parser, explain
from .saved_run import compare_model, stored_run
from .selection import Criterion

_TRAINER_DEFAULTS = {"default_root_dir": "runs", "log_every_n_steps": 1, "enable_model_summary": False}
# jsonargparse finds a class by its bare name only once it has been imported.
_PACKAGES_WITH_CLASSES = ("methods", "tasks", "data", "models", "solvers", "estimators", "optim")


class Experiment(LightningCLI):
    """A LightningCLI that stops short of making the Trainer.

    Settings are laid over each other in this order: the checkpoint's, each config's, the overrides.
    It offers `model`, `datamodule` (or None), `trainer_settings` (arguments for a Trainer), `name`
    and `settings` (everything, as plain data).
    """

    def __init__(self, arguments: Arguments, command: str = "run") -> None:
        quieten()
        ACCOUNTS.clear()
        for package in _PACKAGES_WITH_CLASSES:
            importlib.import_module(f"..{package}", __package__)
        expose_user_modules(arguments.configs)
        self._arguments = arguments
        self._trains = command in ("run", "fit")
        self._checkpoint: dict[str, Any] = {}
        super().__init__(
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={"prog": f"rbo {command}", "description": "Options override the configs."},
            run=False,
            # A BilevelModule records its own arguments, whoever constructs it.
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="A checkpoint to resume or evaluate. Its settings apply unless others are given.",
        )
        parser.add_argument(
            "--checkpoint_seconds", type=float, default=10.0, help="The time between saves of last.ckpt."
        )
        parser.add_argument(
            "--select_by",
            type=Criterion | None,
            help="Keep the checkpoint with the best validation accuracy or loss as best.ckpt, and test that one.",
        )
        parser.add_argument(
            "--backbone_weights",
            type=str | None,
            help="A file of weights or a run's folder to start the backbone from, unless --ckpt_path is given.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        given = self._arguments
        after = list(given.overrides)
        if given.checkpoint:
            after.append(f"--ckpt_path={given.checkpoint}")
            self._checkpoint = read(given.checkpoint)
        self.name, inherited = stored_run(self._checkpoint, with_placement=self._trains and not given.configs)
        before = [f"--config={yaml.safe_dump(inherited)}"] if inherited else []

        def parse(configs: Sequence[Path]) -> Any:
            return parser.parse_args([*before, *(f"--config={path}" for path in configs), *after])

        # Checkpoints and command lines of the first release keep the configs that they were made for.
        first = list(map(as_first_released, given.configs))
        try:
            self.config = parse([as_trained(path, self._checkpoint.get(KEY, {})) for path in given.configs])
        except ArgumentError as error:
            try:
                self.config = parse(first)
            except ArgumentError:
                raise ConfigurationError(explain(error)) from error
            warnings.warn(
                "These options fit the config as version 0.1.0 had it, so that one is used.", stacklevel=1
            )
        if self.config["ckpt_path"] and not given.checkpoint:  # a config names one
            self._checkpoint = read(self.config["ckpt_path"])

    def before_instantiate_classes(self) -> None:
        self.settings = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        del self.settings["ckpt_path"]

    def instantiate_classes(self) -> None:
        try:
            self.config_init = self.parser.instantiate(self.config)
        except ValueError as error:
            # jsonargparse wraps what a constructor raises in a report about types.
            raised = next(cause for cause in causes(error) if not str(cause).startswith("Does not validate"))
            raise raised from raised.__cause__
        self.model = self.config_init["model"]
        if isinstance(self.model, BilevelModule):
            self.model._described = self.settings["model"].get("init_args", {})
        self.datamodule = self.config_init.get("data")
        self.trainer_settings = dict(vars(self.config_init["trainer"]))
        self.trainer_settings.pop("__path__", None)
        optimizer, scheduler = self.config_init.get("optimizer"), self.config_init.get("lr_scheduler")
        if optimizer or scheduler:
            # Unlike LightningCLI's bound method, a partial survives the pickling of ddp_spawn.
            self.model.configure_optimizers = partial(_configure_optimizers, self.model, optimizer, scheduler)

    def after_instantiate_classes(self) -> None:
        configs = self._arguments.configs
        self.name = self.name or (config_name(configs[0]) if configs else type(self.model).__name__)
        compare_model(self.model, self._checkpoint)
        if self._trains and self._checkpoint:
            require_resumable(self._checkpoint)
        if (source := self.config["backbone_weights"]) and not self._checkpoint:
            if not isinstance(backbone := getattr(self.model, "backbone", None), Module):
                raise ConfigurationError(
                    f"{type(self.model).__name__} has no backbone. Drop backbone_weights."
                )
            load_weights(backbone, source)
        self._checkpoint = {}  # the Trainer reads its own copy


def build(config: str, overrides: Sequence[str] = ()) -> Experiment:
    """Seed and build a fresh experiment from a config's name or path, and words like `--data.root=DIR`."""
    return Experiment(split_arguments(["--config", config, *overrides]))


def _configure_optimizers(model: LightningModule, optimizer_spec: Any, scheduler_spec: Any) -> Any:
    # A BilevelModule says for itself what becomes of its method's step size and of decay_steps.
    own_hook = not type(model).configure_optimizers.__module__.startswith(("rbo_lightning.", "lightning."))
    if optimizer_spec:
        if own_hook:
            warnings.warn(
                f"--optimizer replaces {type(model).__name__}.configure_optimizers, with its step size and any "
                "schedule.",
                stacklevel=1,
            )
        optimizer = _instantiate([p for p in model.parameters() if p.requires_grad], optimizer_spec)
    else:
        optimizer = type(model).configure_optimizers(model)
        scheduled = isinstance(optimizer, dict) and "lr_scheduler" in optimizer
        if isinstance(optimizer, dict):
            optimizer = optimizer["optimizer"]
        if not isinstance(optimizer, Optimizer):
            raise ConfigurationError(
                f"{type(model).__name__} sets up its own schedule, so --lr_scheduler needs --optimizer too."
            )
        for group in optimizer.param_groups:  # making the model's own scheduler applied its first factor
            group["lr"] = group.pop("initial_lr", group["lr"])
        if scheduled and own_hook:
            warnings.warn(
                f"--lr_scheduler replaces the schedule of {type(model).__name__}.configure_optimizers, and starts "
                f"from lr={float(optimizer.param_groups[0]['lr']):g}.",
                stacklevel=1,
            )
    scheduler = _instantiate(optimizer, scheduler_spec) if scheduler_spec else None
    return LightningCLI.configure_optimizers(model, optimizer, scheduler)


def _instantiate(first_argument: Any, spec: Any) -> Any:
    try:
        return instantiate_class(first_argument, spec)
    except ValueError as error:
        raise ConfigurationError(f"{spec['class_path']} refuses its settings: {error}") from error
