import pytest
import torch
from torch.nn.functional import adaptive_avg_pool2d, max_pool2d, normalize, pad

from rbo_lightning import ConfigurationError
from rbo_lightning.models import ResNet12


def test_the_last_two_blocks_drop_whole_squares_and_keep_the_mean():
    first, second, last = (x.dropout for x in ResNet12(widths=(2, 2, 2), dropout=0.1, block_size=3).blocks)
    assert type(first) is torch.nn.Dropout2d and type(second) is type(last)
    ones = torch.ones(20, 50, 10, 10)
    result = last(ones)
    dropped = (result == 0).float()
    assert dropped.mean() == pytest.approx(0.1, abs=0.015) and result.mean() == pytest.approx(1, abs=1e-4)
    whole_squares = -max_pool2d(-dropped, 3, 1)
    assert max_pool2d(pad(whole_squares, [2] * 4), 3, 1).equal(dropped)
    assert last(torch.ones(20, 50, 2, 1)).eq(0).float().mean() == pytest.approx(0.1, abs=0.04)
    assert last.eval()(ones).equal(ones)


@pytest.mark.parametrize("height", [4, 12, 20])
def test_features_join_the_bands_of_the_last_blocks(height):
    network, images = ResNet12(widths=(2, 3, 5), levels=2, bands=2).eval(), torch.randn(4, 3, height, 10)
    maps = [network.blocks[:depth](images) for depth in (2, 3)]
    expected = torch.cat(
        [normalize(adaptive_avg_pool2d(x, (2, 1)).transpose(1, 2).flatten(1)) for x in maps], 1
    )
    torch.testing.assert_close(network(images), expected)
    torch.testing.assert_close(network.pre_logits(images), maps[1].mean((2, 3)))
    assert network.num_features == expected.shape[1]
    with pytest.raises(ConfigurationError, match="levels=4"):
        ResNet12(widths=(2, 3, 5), levels=4)


def test_mirroring_acts_in_evaluation_alone():
    images, plain = torch.randn(4, 3, 8, 8), ResNet12(widths=(2, 3), dropout=0)
    both = ResNet12(widths=(2, 3), dropout=0, mirror=True)
    both.load_state_dict(plain.state_dict())
    assert both(images).equal(plain(images))
    plain.eval(), both.eval()
    torch.testing.assert_close(both(images), (plain(images) + plain(images.flip(3))) / 2)
    assert not both(images).allclose(plain(images))


def test_a_module_that_was_pickled_without_the_new_options_still_runs():
    network, images = ResNet12(widths=(2, 3)).eval(), torch.randn(4, 3, 8, 8)
    expected = network.blocks(images).mean((2, 3))
    del network.levels, network.bands, network.mirror
    torch.testing.assert_close(network(images), expected)
