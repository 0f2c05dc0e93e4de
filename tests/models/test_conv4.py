import pytest
import torch
from torch import nn

from rbo_lightning.errors import ConfigurationError
from rbo_lightning.manifolds import Stiefel
from rbo_lightning.models import Conv4, conv4


def textbook(network):
    """The same function from torch's layers, in one batch and the usual memory layout."""
    layers = []
    for block in network.blocks:
        kernel, gain, bias = block()
        convolution = nn.Conv2d(kernel.shape[1], len(kernel), 3, padding=1, bias=False)
        norm = nn.GroupNorm(1, len(kernel))
        convolution.load_state_dict({"weight": kernel})
        norm.load_state_dict({"weight": gain, "bias": bias})
        layers += [convolution, nn.MaxPool2d(2, ceil_mode=True), norm, nn.ReLU()]
    return nn.Sequential(*layers[:-1], nn.Flatten())


def saved_bytes(function):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes) or x, lambda x: x):
        function()
    return sum(sizes)


@pytest.mark.parametrize(("channels", "side", "cells"), [(1, 28, 4), (3, 32, 4), (3, 84, 36), (1, 5, 1)])
@pytest.mark.parametrize("kept", [0, 10**9])
def test_chunks_and_recomputation_change_neither_features_nor_gradients(
    float64, monkeypatch, channels, side, cells, kept
):
    monkeypatch.setattr(conv4, "_CPU_CHUNK", 2 * 10 * side**2)
    monkeypatch.setattr(conv4, "_KEPT_FOR_BACKWARD", kept)
    network, images = Conv4(channels, width=10), torch.randn(3, channels, side, side)
    reference = textbook(network)
    features, expected = network(images), reference(images)
    assert features.shape == (3, 10 * cells)
    torch.testing.assert_close(features, expected)
    features.sin().sum().backward()
    expected.sin().sum().backward()
    for block, convolution in zip(network.blocks, reference[::4], strict=True):
        rows = convolution.weight.grad.permute(0, 2, 3, 1).flatten(1)
        torch.testing.assert_close(block.kernel.grad, rows if rows.shape == block.kernel.shape else rows.T)


def test_activations_beyond_the_limit_are_not_kept(monkeypatch):
    monkeypatch.setattr(conv4, "_CPU_CHUNK", 16 * 16**2)
    network, images = Conv4(1, width=16), torch.randn(20, 1, 16, 16)
    everything = saved_bytes(lambda: network(images))
    monkeypatch.setattr(conv4, "_KEPT_FOR_BACKWARD", 2 * 16 * 16**2)
    assert saved_bytes(lambda: network(images)) < everything / 5


def test_features_ignore_the_batch_and_the_mode():
    network, images = Conv4(width=8), torch.randn(6, 3, 16, 16)
    together = network(images)
    torch.testing.assert_close(network.eval()(images[2:3]), together[2:3], atol=1e-4, rtol=0)


def test_kernels_start_on_stiefel():
    for block in Conv4(1, width=16, stiefel=True).blocks:
        assert isinstance(block.kernel.manifold, Stiefel)
        torch.testing.assert_close(block.kernel.T @ block.kernel, torch.eye(block.kernel.shape[1]))


def test_grey_images_suit_a_colour_network_but_not_the_reverse():
    network, grey = Conv4(3, width=4), torch.randn(2, 1, 8, 8)
    torch.testing.assert_close(network(grey), network(grey.repeat(1, 3, 1, 1)))
    with pytest.raises(ConfigurationError, match="channels=1"):
        Conv4(1)(torch.randn(2, 3, 8, 8))
