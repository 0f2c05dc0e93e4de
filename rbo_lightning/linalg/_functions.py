"""Scalar functions, with what it takes to differentiate them as functions of a matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from . import _jets
from ._jets import Jet


class Function(ABC):
    needs_positive = False

    @abstractmethod
    def value(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def slope(self, low: Tensor, high: Tensor) -> Tensor:
        """`(f(high) - f(low)) / (high - low)`, free of cancellation, and its limit where they are equal."""

    @abstractmethod
    def jet(self, jet: Jet) -> Jet: ...


class Smooth(Function):
    needs_positive = True

    @abstractmethod
    def second(self, x: Tensor) -> Tensor:
        """The second derivative."""

    def reach(self, x: Tensor) -> Tensor | float:
        """The distance from `x` over which the derivatives change appreciably."""
        return x


class Log(Smooth):
    def value(self, x: Tensor) -> Tensor:
        return x.log()

    def slope(self, low: Tensor, high: Tensor) -> Tensor:
        ratio = low / high
        return torch.where(ratio == 1, 1.0, ratio.log() / (ratio - 1)) / high

    def second(self, x: Tensor) -> Tensor:
        return -1 / x.square()

    def jet(self, jet: Jet) -> Jet:
        return _jets.log(jet)


class Exp(Smooth):
    needs_positive = False

    def value(self, x: Tensor) -> Tensor:
        return x.exp()

    def slope(self, low: Tensor, high: Tensor) -> Tensor:
        gap = low - high
        return torch.where(gap == 0, 1.0, gap.expm1() / gap) * high.exp()

    def second(self, x: Tensor) -> Tensor:
        return x.exp()

    def reach(self, x: Tensor) -> float:
        return 1.0

    def jet(self, jet: Jet) -> Jet:
        return _jets.exp(jet)


@dataclass
class Power(Smooth):
    exponent: float

    def value(self, x: Tensor) -> Tensor:
        return x**self.exponent

    def slope(self, low: Tensor, high: Tensor) -> Tensor:
        ratio = low / high
        relative = torch.expm1(self.exponent * ratio.log()) / (ratio - 1)
        return torch.where(ratio == 1, self.exponent, relative) * high ** (self.exponent - 1)

    def second(self, x: Tensor) -> Tensor:
        return self.exponent * (self.exponent - 1) * x ** (self.exponent - 2)

    def reach(self, x: Tensor) -> Tensor:
        return x / max(1.0, abs(self.exponent))

    def jet(self, jet: Jet) -> Jet:
        if self.exponent == 0.5:
            return _jets.sqrt(jet)
        return _jets.exp(_jets.scale(_jets.log(jet), self.exponent))


class LogOverX(Smooth):
    """Half the derivative of the squared logarithm."""

    def value(self, x: Tensor) -> Tensor:
        return x.log() / x

    def slope(self, low: Tensor, high: Tensor) -> Tensor:
        return (Log().slope(low, high) - self.value(low)) / high

    def second(self, x: Tensor) -> Tensor:
        return (2 * x.log() - 3) / x**3

    def jet(self, jet: Jet) -> Jet:
        log = _jets.log(jet)
        return _jets.product(log, _jets.exp(_jets.scale(log, -1.0)))


@dataclass
class Step(Function):
    """One from the threshold up, and zero below it."""

    threshold: float

    def value(self, x: Tensor) -> Tensor:
        return (x >= self.threshold).to(x.dtype)

    def slope(self, low: Tensor, high: Tensor) -> Tensor:
        return torch.where((low < self.threshold) & (high >= self.threshold), 1 / (high - low), 0.0)

    def jet(self, jet: Jet) -> Jet:
        return _jets.projector(jet, self.threshold)


@dataclass
class Clamp(Function):
    floor: float

    def value(self, x: Tensor) -> Tensor:
        return x.clamp_min(self.floor)

    def slope(self, low: Tensor, high: Tensor) -> Tensor:
        across = torch.where(high > self.floor, (high - self.floor) / (high - low), 0.0)
        return torch.where(low >= self.floor, 1.0, across)

    def jet(self, jet: Jet) -> Jet:
        excess = _jets.product(_jets.shift(jet, -self.floor), _jets.projector(jet, self.floor))
        return _jets.shift(excess, self.floor)
