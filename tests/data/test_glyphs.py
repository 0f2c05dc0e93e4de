import numpy as np

from rbo_lightning.data import Glyphs


def test_splits_hold_enough_characters_each_with_distinct_drawings():
    for split, least in (("train", 120), ("val", 20), ("test", 30)):
        images, labels, names, _ = Glyphs().load_split(split)
        assert len(names) >= least
        assert np.bincount(labels).min() >= 12
        assert len(np.unique(images, axis=0)) == len(images)
        assert images.max((1, 2, 3)).min() > 64


def test_only_one_of_several_look_alikes_is_a_class():
    names = {name for split in ("train", "val", "test") for name in Glyphs().load_split(split).names}
    for alike in ("AΑА", "BΒВ", "EΕЕÉ", "HΗН", "OoΟОоօ", "XxΧХх", "ΓГ", "CcСс"):
        assert len(names & set(alike)) == 1, alike
