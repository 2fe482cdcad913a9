import numba
import numpy as np
from scipy import stats

from rdmepar.kernels import alias, random, ziggurat

WORDS = np.random.default_rng(1).integers(0, 2**64, 4_000_000, np.uint64)


def over(function):
    @numba.njit
    def apply(words):
        return np.array([function(word) for word in words])

    return apply


def test_philox_gives_the_known_answers_of_random123():
    call = numba.njit(lambda words: random.philox(words[0], words[1], words[2]))
    assert call(np.zeros(3, np.uint64)) == (0xCA00A0459843D731, 0x66C24222C9A845B5)
    assert call(np.full(3, 2**64 - 1, np.uint64)) == (0x65B021D60CD8310F, 0x4D02F3222F86DF20)


def test_xoshiro_follows_its_definition():
    def rotate(x, k):
        return (x << k | x >> 64 - k) % 2**64

    s, states = WORDS[:4].tolist(), WORDS[:4, None].copy()
    draw = numba.njit(lambda states: random.next_bits(states, 0))
    for _ in range(100):
        assert draw(states) == (rotate((s[0] + s[3]) % 2**64, 23) + s[0]) % 2**64
        shifted = (s[1] << 17) % 2**64
        for target, source in [(2, 0), (3, 1), (1, 2), (0, 3)]:
            s[target] ^= s[source]
        s[2], s[3] = s[2] ^ shifted, rotate(s[3], 45)


def test_logarithm_is_right_to_double_precision():
    words = np.concatenate(
        [WORDS[:10_000], WORDS[:50] >> np.arange(50, dtype=np.uint64), np.array([0, 2**64 - 1], np.uint64)]
    )
    uniforms = over(random.uniform)(words)
    assert uniforms.min() > 0 and uniforms.max() < 1
    np.testing.assert_allclose(over(random.exponential)(words), -np.log(uniforms), rtol=1e-15)


def test_ziggurat_is_exponential_in_bulk_and_tail():
    key = np.uint64(7)
    values = over(numba.njit(lambda word: ziggurat.quick_exponential(word, key)))(WORDS)
    edges = np.array([*np.linspace(0, 0.1, 20, endpoint=False), *np.linspace(0.1, 11, 200), np.inf])
    assert stats.chisquare(np.histogram(values, edges)[0], -len(values) * np.diff(np.exp(-edges))).pvalue > 1e-4


def test_alias_rows_hold_their_chances_exactly():
    weights = np.random.default_rng(2).lognormal(0, 5, 40)
    entries = alias.alias_rows(np.array([0, 40]), weights, np.arange(40))
    own = np.where(entries["own"] == entries["alias"], 1, entries["threshold"] / 2.0**64)
    chances = (np.bincount(entries["own"], own) + np.bincount(entries["alias"], 1 - own, 40)) / 40
    np.testing.assert_allclose(chances, weights / weights.sum(), rtol=1e-9, atol=1e-17)
