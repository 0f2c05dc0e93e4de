import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import rbo_lightning as rbo
from rbo_lightning.data import ArrayEpisodes
from rbo_lightning.tasks import CovarianceFewShot
from tests.tasks.manifold_runs import run
from tests.tasks.test_spd_tangent import logarithms
from tests.test_docs import ROOT, blocks

NAMES = np.array(["feet", "left", "right"])


@pytest.fixture
def people(tmp_path):
    """Each class makes one source a little louder. Each person mixes the sources in their own way."""
    random = np.random.default_rng(0)
    person, labels = np.arange(216) // 36, np.arange(216) % 3
    signals = random.normal(size=(216, 4, 20))
    signals[np.arange(216), labels] *= 1.5
    signals = 1e-6 * (np.eye(4) + 0.15 * random.normal(size=(6, 4, 4)))[person] @ signals
    np.savez(tmp_path / "a.npz", X=signals @ signals.swapaxes(1, 2), y=NAMES[labels], who=person)
    return tmp_path / "a.npz"


@pytest.fixture
def episodes(people):
    return next(iter(ArrayEpisodes(people, groups_key="who", spd=True, tasks_per_batch=2).train_dataloader()))


@pytest.fixture
def task(episodes):
    task = CovarianceFewShot(method=rbo.methods.Auto(tol=1e-10)).build(episodes)
    for parameter in task.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return task


def test_the_reference_is_the_mean_and_the_head_a_ridge_around_the_prior(task, episodes):
    # Without the last matrix the classes are unequal, and each still has a third of the weight.
    episodes = episodes._replace(
        support=episodes.support[:, :5], support_labels=episodes.support_labels[:, :5]
    )
    inner, batch = task.adapt(episodes)
    weights, reference = np.array([1, 1, 2, 1, 1]) * 5 / 6, inner["reference"][0].numpy()
    assert np.linalg.norm(weights @ logarithms(batch.support[0], reference)) < 1e-8

    rows, columns = np.triu_indices(4)
    matrices = torch.cat([batch.support[0], batch.query[0]])
    logs = logarithms(matrices, reference, task.log_recentred_shrinkage.exp().item()).reshape(-1, 4, 4)
    features = logs[:, rows, columns] * np.where(rows == columns, 1, 2**0.5)
    features -= weights @ features[:5] / 5
    prior = 0.3 * np.column_stack([features, np.ones(len(features))]) @ task.prior.numpy(force=True)
    targets = task.log_scale.exp().item() * (np.eye(3)[episodes.support_labels[0]] - 1 / 3)
    peer = Ridge(task.log_pull.exp().item(), fit_intercept=False).fit(
        features[:5], targets - prior[:5], weights
    )
    expected = torch.tensor(prior[5:] + peer.predict(features[5:])).softmax(-1)
    torch.testing.assert_close(task.predict_step(episodes)[0], expected)


def test_the_hypergradient_matches_finite_differences(task, episodes):
    assert rbo.check_hypergradient(task, episodes).ok


def test_a_query_depends_neither_on_other_queries_nor_on_the_channels_units(task, episodes):
    support, labels, query, _ = (x[0] for x in episodes)
    together, units = task.predict_probabilities(support, labels, query), torch.logspace(-2, 2, 4).double()
    scale = units.outer(units)
    torch.testing.assert_close(
        task.predict_probabilities(scale * support, labels, scale * query[:1]), together[:1]
    )
    assert (task.predict_probabilities(support[:2], labels[:2], query)[:, 2] == 0).all()


def test_one_trial_and_a_reversed_view_are_classified(task, episodes):
    support, labels, query, _ = (x[0].numpy() for x in episodes)
    together = task.predict_probabilities(support, labels, query)
    torch.testing.assert_close(task.predict_probabilities(support, labels, query[1]), together[1])
    torch.testing.assert_close(task.predict_probabilities(support, labels, query[::-1]), together.flip(0))


def test_the_config_learns_a_prior_and_the_checkpoint_calibrates_to_a_new_person(people, tmp_path, capsys):
    options = [
        f"--data.root={people}",
        "--data.groups_key=who",
        "--data.eval_shots=1",
        "--data.test_episodes=40",
    ]
    metrics, folder = run(tmp_path, "few_shot/covariances", *options, "--trainer.max_steps=12")
    loaded = CovarianceFewShot.load_from_checkpoint(folder / "checkpoints/last.ckpt")
    test = list(
        ArrayEpisodes(people, groups_key="who", spd=True, eval_shots=1, test_episodes=40).test_dataloader()
    )
    trained, untrained = (
        np.mean([(x.predict_step(batch).argmax(-1) == batch.query_labels).numpy() for batch in test])
        for x in (loaded, CovarianceFewShot().build(test[0]))
    )
    assert metrics["test/accuracy"] == pytest.approx(trained) and trained > untrained + 0.05
    assert metrics["test/untrained_accuracy"] == pytest.approx(untrained)
    assert f"(untrained {metrics['test/untrained_accuracy']:.2%})" in capsys.readouterr().out

    matrices, labels = (np.load(people)[key][:36] for key in "Xy")
    guesses = loaded.predict_probabilities(matrices[:6], labels[:6], matrices[6:]).argmax(-1)
    assert (np.array(loaded.classes)[guesses] == labels[6:]).mean() > 0.6
    with pytest.raises(rbo.DataError, match="'feet', 'left', 'right'"):
        loaded.predict_probabilities(matrices[:2], ["left", "up"], matrices)
    with pytest.raises(rbo.DataError, match="4 × 4 matrices"):
        loaded.predict_probabilities(matrices[:2, :3, :3], labels[:2], matrices[:, :3, :3])
    with pytest.raises(rbo.CheckpointError, match="different classes"):
        loaded.on_load_checkpoint({"classes": ["a", "b", "c"]})


@pytest.mark.parametrize("preload", [True, False])
def test_the_snippet_for_mne_lines_the_channels_up(preload, tmp_path, monkeypatch):
    import mne

    monkeypatch.chdir(tmp_path)
    random, sizes = (
        np.random.default_rng(0),
        {"C3": 1, "Cz": 2, "C4": 4, "Pz": 8, "Oz": 16, "Fz": 32, "EOG": 64},
    )
    recordings = {}
    for subject, names, bad, codes in [
        ("a", ["C3", "Cz", "C4", "Pz", "Oz", "Fz", "EOG"], "Cz", {"left": 1, "right": 2}),
        ("b", ["EOG", "Oz", "Pz", "C4", "Cz", "C3"], "Pz", {"left": 2, "right": 1}),
    ]:
        signals = 1e-6 * random.normal(size=(len(names), 2000)) * [[sizes[x]] for x in names]
        signals[:, 600] = 1  # spoils the second trial
        info = mne.create_info(names, 100, ["eog" if x == "EOG" else "eeg" for x in names])
        info["bads"] = [bad]
        events = [[500 * i, 0, codes[x]] for i, x in enumerate(["left", "left", "right", "left"])]
        options = {"baseline": None, "reject": {"eeg": 0.1}, "preload": preload}
        recordings[subject] = mne.Epochs(mne.io.RawArray(signals, info), events, codes, 0, 4, **options)
    page = ROOT / "docs" / "tasks.md"
    exec(blocks(page, "python")[0] + blocks(page, "py")[0], {"recordings": recordings})
    saved = np.load("trials.npz")
    assert saved["y"].tolist() == ["left", "right", "left"] * 2 and "".join(saved["subject"]) == "aaabbb"
    np.testing.assert_allclose(1e6 * saved["X"].diagonal(0, 1, 2) ** 0.5, [[1, 4, 16]] * 6, rtol=0.15)


def test_classes_that_an_earlier_version_read_as_numbers_still_fit(task):
    task.classes = ["01", "02", "10"]
    task.on_load_checkpoint({"classes": [1, 2, 10]})
    assert task.classes == [1, 2, 10]


@pytest.mark.slow
def test_ssvep_from_one_trial_of_each_class(tmp_path, real_data):
    file = real_data / "ssvep" / "ssvep_exoskeleton.npz"
    options = [
        f"--data.root={file}",
        "--data.groups_key=subject",
        "--data.eval_shots=1",
        "--data.test_episodes=100",
    ]
    assert run(tmp_path, "few_shot/covariances", *options)[0]["test/accuracy"] > 0.65
