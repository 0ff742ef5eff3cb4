import numpy as np

from basso_torch.core.hash_index import HashIndex


def test_the_register_equals_a_dict():
    rng, register, known = np.random.default_rng(0), HashIndex(), {}
    for size in (1, 5, 3000, 2, 9000):
        keys, rows = rng.integers(-4000, 4000, size) * 2**40, len(known) + np.arange(size)
        assert register.find(keys).tolist() == [known.get(key, -1) for key in keys]
        assert register.claim(keys, rows).tolist() == [known.setdefault(*pair) for pair in zip(keys, rows, strict=True)]
