"""What was stored comes back: undamaged, unrounded, and on its manifold."""

import copy
import io
import pickle
import warnings

import geoopt
import pytest
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn
from torch.utils.data import DataLoader

import rbo_lightning as rbo
from rbo_lightning._storage.checksums import verify_archive
from rbo_lightning.data.arrays import open_file
from tests.problems import trainer

DATA = DataLoader(torch.linspace(1, 2, 4), batch_size=2)


def frame():
    return geoopt.ManifoldParameter(torch.eye(4, 2), manifold=rbo.manifolds.Stiefel())


class Framed(rbo.BilevelModule):
    def __init__(self, method=None):
        super().__init__(method)
        self.x, self.layer = frame(), nn.Module()
        self.layer.x = frame()
        self.register_buffer("seen", torch.zeros(()))

    def on_train_batch_end(self, *_):
        self.seen += 0.1

    def init_inner(self, batch):
        return {"y": self.x.new_zeros(4, 2)}

    def inner_loss(self, inner, batch):
        return (inner["y"] - self.x - self.layer.x).square().sum()

    def outer_loss(self, inner, batch):
        return (inner["y"] - batch.mean()).square().sum()


def train(path, steps=2, resume=None, data=DATA, **settings):
    module, fitter = Framed(), trainer(max_steps=steps, **settings)
    fitter.fit(module, data, ckpt_path=resume)
    fitter.save_checkpoint(path, weights_only=False)
    return module


def assert_same(found, wanted):
    found, wanted = (x.state_dict() | x.inner_solution for x in (found, wanted))
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)


def test_float64_is_resumed_tested_and_loaded_unrounded(tmp_path):
    path, other = tmp_path / "a.ckpt", tmp_path / "b.ckpt"
    trained, tested = train(path, precision="64-true"), Framed()
    assert not trained.x.equal(trained.x.float().double())
    assert_same(Framed.load_from_checkpoint(path), trained)
    trainer(precision="64-true").test(tested, DATA, ckpt_path=path, verbose=False)
    assert_same(tested, trained)
    assert_same(train(other, 4, path, precision="64-true"), train(other, 4, precision="64-true"))
    with pytest.warns(UserWarning, match="rounded from torch.float64 to torch.float32"):
        assert train(other, 4, path).inner_solution["y"].dtype == torch.float32


@pytest.mark.slow
def test_float64_comes_back_from_spawned_processes(tmp_path):
    module = Framed()
    trainer(max_steps=2, precision="64-true", devices=2, strategy="ddp_spawn").fit(module, DATA)
    assert module.x.dtype == torch.float64
    assert not module.x.equal(module.x.float().double())


def damage(path, tensor):
    content = bytearray(path.read_bytes())
    content[content.index(tensor.detach().numpy().tobytes())] ^= 1
    path.write_bytes(content)


def test_a_damaged_weight_is_refused_on_every_path(tmp_path):
    class Own(TorchCheckpointIO):
        pass

    path = tmp_path / "a.ckpt"
    damage(path, train(path).x)
    for load in (
        lambda: Framed.load_from_checkpoint(path),
        lambda: Framed.load_from_checkpoint(io.BytesIO(path.read_bytes())),
        lambda: trainer(max_steps=3).fit(Framed(), DATA, ckpt_path=path),
        lambda: trainer().test(Framed(), DATA, ckpt_path=path),
        lambda: trainer(plugins=Own()).test(Framed(), DATA, ckpt_path=path),
    ):
        with pytest.raises(rbo.CheckpointError, match="damaged"):
            load()


def test_damaged_data_classifiers_and_backbones_are_refused(tmp_path):
    path, rows = tmp_path / "pytorch_model.bin", torch.rand(9, 3)
    torch.save({"X": rows, "state_dict": {}, "rbo_photo_classifier": {}}, path)
    damage(path, rows)
    (tmp_path / "config.json").write_text("{}")
    with pytest.raises(rbo.DataError, match="checksum"):
        open_file(path)
    with pytest.raises(rbo.DataError, match="checksum"):
        rbo.models.Pretrained(str(tmp_path))
    with pytest.raises(rbo.CheckpointError, match="damaged"):
        rbo.tasks.PhotoClassifier.load(path)


def test_no_changed_byte_of_an_archive_changes_a_value():
    stream, values = io.BytesIO(), torch.rand(20)
    torch.save(values, stream)
    for index in range(stream.tell()):
        content = bytearray(stream.getvalue())
        content[index] ^= 0x10
        try:
            verify_archive(io.BytesIO(content))
            found = torch.load(io.BytesIO(content), weights_only=True)
        except Exception:
            continue
        assert found.equal(values), index


def test_a_checkpoint_saved_without_checksums_loads(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        trained = train(tmp_path / "a.ckpt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert_same(Framed.load_from_checkpoint(tmp_path / "a.ckpt"), trained)


def assigned(module):
    module.load_state_dict(Framed().state_dict(), assign=True)
    return module


def emptied(module):
    module.to("meta").to_empty(device="cpu").load_state_dict(Framed().state_dict())
    return module


@pytest.fixture(params=[None, "swap", "overwrite"])
def conversion(request):
    switch = getattr(torch.__future__, f"set_{request.param}_module_params_on_conversion", lambda on: None)
    switch(True)
    yield
    switch(False)


@pytest.mark.parametrize(
    "change",
    [assigned, emptied, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), lambda x: x.double().cpu()],
)
def test_parameters_keep_their_manifolds(conversion, change):
    module = change(Framed())
    rbo.solve(module, torch.ones(1, dtype=module.x.dtype), max_steps=2)
    for x in module.parameters():
        assert isinstance(x.manifold, rbo.manifolds.Stiefel)
        assert (x.T @ x - torch.eye(2)).abs().max() < 1e-5 < (x - torch.eye(4, 2)).abs().max()


def test_a_shipped_backbone_keeps_its_manifolds_by_itself():
    network = rbo.models.Conv4(1, 4, stiefel=True)
    kinds = list(map(type, network.parameters()))
    network.to_empty(device="cpu").load_state_dict(network.state_dict(), assign=True)
    assert geoopt.ManifoldParameter in kinds == list(map(type, network.parameters()))


def test_a_manifold_that_a_users_layer_loses_is_pointed_out():
    module = Framed()
    nn.Sequential(module).load_state_dict(nn.Sequential(Framed()).state_dict(), assign=True)
    with pytest.warns(UserWarning, match="manifold of 'layer.x' is gone"):
        rbo.solve(module, torch.ones(1), max_steps=1)
    module.layer = module.layer
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The manifold")
        rbo.solve(module, torch.ones(1), max_steps=1)


def test_resuming_with_other_batches_is_pointed_out(tmp_path):
    path, other = tmp_path / "a.ckpt", tmp_path / "b.ckpt"
    train(path)
    with pytest.warns(UserWarning, match=r"total batch of a step is 4 \(was 2\)"):
        train(other, 3, path, DataLoader(DATA.dataset, batch_size=4))
    checkpoint = torch.load(path)
    checkpoint["rbo_lightning"]["position"]["random"] *= 2  # as two ranks write it
    torch.save(checkpoint, path)
    with pytest.warns(UserWarning, match=r"number of processes is 1 \(was 2\)"):
        train(other, 3, path)
