"""What a `BilevelModule` changes in the Trainer that runs it. It relies on Lightning's private parts."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer, loops
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import RunningStage
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from ..._devices import has_float64
from ...problem._ranks import Ranks
from ...problem._rounding import rounding
from .._checkpoint_io import AtomicCheckpointIO
from .._checks import check_device
from .epoch_loop import EpochLoop, LightningEpochLoop
from .internals import present
from .loaders import drop_padding
from .optional_hooks import overlook

_INEXACT = "a resumed run may differ from an uninterrupted one"


def attach(trainer: Trainer) -> None:
    """Parts that the user has replaced are left alone."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    # What a hook computes in inference mode could not enter an inner loss, which is differentiated.
    for evaluation in (trainer.validate_loop, trainer.test_loop, trainer.predict_loop):
        evaluation.inference_mode = False
    loop: Any = trainer.fit_loop.epoch_loop
    if present(loop, "val_loop._data_source", lost="a fit without validation data gets a warning"):
        unused = trainer.state.fn == "fit" and not loop.val_loop._data_source.is_defined()
        overlook(trainer.lightning_module, "validation_step", LightningModule, unused)
    if not present(loops, "_TrainingEpochLoop", lost=_INEXACT) or type(loop) is not LightningEpochLoop:
        return
    if present(loop, *EpochLoop.RELIES_ON, lost=_INEXACT):
        loop.__class__ = EpochLoop
    if present(loop, "automatic_optimization._optimizer_step", lost="the outer step may be rounded to TF32"):
        optimization = loop.automatic_optimization
        optimization._optimizer_step = partial(_step_in_full_precision, optimization._optimizer_step)
    strategy: Any = trainer.strategy
    if not has_float64(strategy.root_device):
        strategy.batch_to_device = partial(_transfer, strategy.batch_to_device, strategy.root_device)
    if isinstance(strategy, DDPStrategy):
        optimization = loop.automatic_optimization
        optimization.run = partial(_Rewrapper(strategy).before, optimization.run)
    private: Any = trainer
    if present(private, "_data_connector._resolve_sampler", lost="distributed samplers repeat some samples"):
        private._data_connector._resolve_sampler = partial(_resolve_sampler, trainer)

    # Lightning's handlers talk to the other processes and save on the spot, which may be within a solve.
    handlers = ("_signal_connector._sigterm_notifier_fn", "_signal_connector._slurm_sigusr_handler_fn")
    if present(private, *handlers, "_accelerator_connector", lost="a signal within a step may hang the run"):
        signals, environment = private._signal_connector, private._accelerator_connector.cluster_environment
        termination, optimization = _Termination(trainer), loop.automatic_optimization
        signals._sigterm_notifier_fn = termination.note
        optimization.run = partial(termination.after, optimization.run)
        loop._broadcast_sigterm_tensor = termination.is_shared_already
        if (
            isinstance(environment, SLURMEnvironment)
            and environment.auto_requeue
            and isinstance(loop, EpochLoop)
        ):
            requeue = _Requeue(trainer)
            signals._slurm_sigusr_handler_fn, loop.between_steps = requeue.note, requeue.carry_out


def _step_in_full_precision(step: Callable[..., None], batch_idx: int, closure: Callable[[], Any]) -> None:
    """Only the closure, which runs the backbone, gets the user's choice of TF32 or bfloat16 products."""
    with ExitStack() as stack:

        def then_in_full_precision() -> Any:
            stack.close()
            try:
                return closure()
            finally:
                stack.enter_context(rounding())

        step(batch_idx, then_in_full_precision)


def _transfer(move: Callable[..., Any], device: Any, batch: Any, *args: Any, **kwargs: Any) -> Any:
    try:
        return move(batch, *args, **kwargs)
    except (TypeError, NotImplementedError):
        check_device(device, batch, "The batch")
        raise


def _resolve_sampler(trainer: Trainer, loader: DataLoader, shuffle: bool, mode: Any = None) -> Any:
    connector = trainer._data_connector
    with warnings.catch_warnings(record=True) as caught:
        sampler: Any = type(connector)._resolve_sampler(connector, loader, shuffle, mode)
    padded = False
    if isinstance(sampler, DistributedSampler) and sampler is not loader.sampler:
        independent = getattr(trainer.lightning_module, "per_task", False) and mode != RunningStage.TRAINING
        drop_padding(sampler, loader, in_step=not independent)
        padded = sampler.total_size > len(sampler.dataset)  # type: ignore[arg-type]
    # Lightning warns of repeated samples whether or not there are any.
    for warning in caught if padded else ():
        warnings.warn(warning.message, stacklevel=1)
    return sampler


class _Termination:
    """Tells Lightning of a SIGTERM in all processes at once, just after an outer step.

    Lightning exits at its next look at the flag. Set at any other time, no callback might see it first and save.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._noted = False

    def note(self, *_: Any) -> None:
        self._noted = True

    def after(self, run_batch: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        output, trainer = run_batch(*args, **kwargs), self._trainer
        if not trainer.fit_loop.epoch_loop._should_accumulate() and self._is_noted_anywhere():
            trainer._signal_connector.received_sigterm, self._noted = True, False
        return output

    def _is_noted_anywhere(self) -> bool:
        """In one message, where the strategy's own reduction takes two."""
        size, device = self._trainer.world_size, self._trainer.strategy.root_device
        if size == 1 or not torch.distributed.is_initialized():
            return self._noted
        return bool(Ranks(size).mean(torch.tensor(float(self._noted), device=device)))

    def is_shared_already(self) -> None:
        """Stands in for Lightning's own broadcast of the flag, which would cost a second message in each step."""


class _Requeue:
    """Puts off SLURM's save-and-requeue until all processes have finished their step."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._signal = 0

    def note(self, signal: int, frame: Any) -> None:
        self._signal = signal

    def carry_out(self) -> None:
        if self._trainer.strategy.reduce_boolean_decision(self._signal != 0, all=False):
            connector: Any = self._trainer._signal_connector
            signal, self._signal = self._signal, 0
            type(connector)._slurm_sigusr_handler_fn(connector, signal, None)


class _Rewrapper:
    """Makes the strategy's DDP anew when a parameter has been frozen or unfrozen.

    DDP averages the gradients of the parameters that were trainable when it was made, and waits for them all.
    """

    def __init__(self, strategy: Any) -> None:
        self._strategy, self._wrap = strategy, strategy.configure_ddp
        self._trainable: list[int] = []
        strategy.configure_ddp = self.wrap

    def wrap(self) -> None:
        self._wrap()
        self._trainable = self._now_trainable()

    def before(self, run: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        model = self._strategy.model
        if isinstance(model, DistributedDataParallel) and self._trainable != self._now_trainable():
            model._remove_autograd_hooks()
            self._strategy.model = model.module
            self.wrap()
        return run(*args, **kwargs)

    def _now_trainable(self) -> list[int]:
        return [id(x) for x in self._strategy.lightning_module.parameters() if x.requires_grad]
