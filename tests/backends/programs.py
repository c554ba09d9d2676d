"""Seeded random programs, in which every back end must give the same numbers.

A program keeps a pool of arrays, and each step makes more from them. The pool's floats are NaN,
infinite or a few quarters, so their sums and products are exact, and no rounding can tip a
comparison. A result that is rounded leaves the program at once.
"""

import math
from functools import partial

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxseir.runtime.embedding import embedded

FLOATS = ("float64", "float32")
SIGNED = ("int8", "int16", "int32", "int64")
INTEGERS = (*SIGNED, "uint8", "uint16", "uint32", "uint64")
NUMBERS = (*FLOATS * 3, *INTEGERS)
BITS = ("bool", "bool", *INTEGERS)
ANY = ("bool", "bool", *NUMBERS)
# An array of more than 16 entries gets loops, as does a sum of more than 64.
SHAPES = ((1,), (3,), (5,), (16,), (17,), (70,), (2, 3), (4, 4), (3, 7), (9, 8), (1, 18), (2, 3, 4))
STEPS = []


def numbers(rng, shape, dtype):
    if dtype == "bool":
        return np.asarray(rng.random(shape) < 0.5)
    if dtype in FLOATS:
        usual, odd = rng.integers(-32, 33, shape) / 4, [np.nan, np.inf, -np.inf, 0, 0, 0]
    else:
        usual, limits = rng.integers(-3, 9, shape), np.iinfo(dtype)
        odd = [limits.min, limits.max, limits.bits, limits.bits - 1, 0]
    odd = rng.choice(np.array(odd, dtype), shape)
    return np.where(
        rng.random(shape) < rng.choice([0.02, 0.2]), odd, np.asarray(usual).astype(dtype)
    )


def tamed(x):
    if x.dtype.name not in FLOATS:
        return x
    quarters = jnp.where(jnp.isfinite(x), jnp.round(jnp.clip(x, -8, 8) * 4) / 4, x)
    return jnp.where(quarters == 0, 0, quarters)


def resized(x, shape):
    size = math.prod(shape)
    return jnp.tile(x.ravel(), -(-size // x.size) or 1)[:size].reshape(shape)


class Pool:
    def __init__(self, seed, arrays, depth=0):
        self.rng, self.arrays, self.depth = np.random.default_rng(seed), list(arrays), depth
        self.rounded = []

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def shape(self):
        return self.pick(*SHAPES * 2, (), (), (), (0,), (3, 0), (0, 20))

    def take(self, dtypes=ANY, shape=None):
        """An array of the pool, often a recent one, made to fit. Or a constant."""
        filled = [each for each in self.arrays if each.size]
        x = self.pick(*filled, *filled[-3:] * (len(filled) // 3))
        dtype = x.dtype.name if x.dtype.name in dtypes and self.number(0, 2) else self.pick(*dtypes)
        if shape is None:
            shape = x.shape if self.number(0, 1) else self.shape()
        if not self.number(0, 9):
            return jnp.asarray(numbers(self.rng, shape, dtype))
        x = x if x.shape == shape else resized(x, shape)
        if x.dtype == dtype:
            return x
        return x > 0 if dtype == "bool" and x.dtype != bool else tamed(x.astype(dtype))

    def array(self, dtypes=ANY):
        """One with an axis and an entry."""
        return self.take(dtypes, self.pick(*SHAPES))

    def like(self, x, shape=None):
        return self.take((x.dtype.name,), x.shape if shape is None else shape)

    def finite(self, shape, dtypes=FLOATS):
        return jnp.nan_to_num(self.take(dtypes, shape), nan=1, posinf=2, neginf=-3)

    def index(self, shape=()):
        return self.take(("int32", "int64", "int16", "uint32"), shape)

    def axis(self, x):
        return self.number(0, x.ndim - 1)

    def axes(self, x):
        return tuple(axis for axis in range(x.ndim) if self.number(0, 2))

    def run(self, steps):
        for each in steps:
            self.arrays += jax.tree.leaves(each(self))

    def inner(self, likes):
        """A random function, which reads this pool and its arguments, to arrays like these."""
        seed = self.number(0, 2**31)

        def function(*arguments):
            pool = Pool(seed, [*self.arrays, *arguments], self.depth + 1)
            usable = [each for each in STEPS if each not in SLOW]
            nested = [each for each in NESTING if pool.depth < 2 and not pool.number(0, 7)]
            pool.run([pool.pick(*usable), *nested, pool.pick(*usable)])
            return [pool.like(each) for each in likes]

        return function


def step(function):
    STEPS.append(function)
    return function


def _exact(dtypes, arity, *functions):
    def apply(pool):
        x = pool.take(dtypes)
        others = [pool.like(x, pool.pick(x.shape, x.shape, ())) for _ in range(arity - 1)]
        return [tamed(function(x, *others)) for function in functions]

    step(apply)


def _remainder(x, y):
    return lax.rem(x, y) if x.dtype.name not in FLOATS else lax.rem(x, jnp.nan_to_num(y, posinf=3))


_exact(NUMBERS, 2, lax.add, lax.sub, lax.mul, lax.max, lax.min)
_exact(ANY, 2, lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne)
_exact(NUMBERS, 2, *(getattr(lax, f"{test}_to_p").bind for test in ("lt", "le", "eq")))
_exact(INTEGERS, 2, lax.div, lax.rem, lax.shift_left)
_exact(INTEGERS, 2, lax.shift_right_logical, lax.shift_right_arithmetic)
_exact(BITS, 2, lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor)
_exact(BITS, 1, lax.bitwise_not)
_exact(INTEGERS, 1, lax.population_count, lax.square, lambda x: x**3, lambda x: x**0)
_exact((*FLOATS, *SIGNED), 1, lax.neg, lax.abs, lax.sign)
_exact(FLOATS, 1, lax.floor, lax.ceil, lax.round, lax.is_finite)
_exact(NUMBERS, 3, lambda x, a, b: lax.clamp(a, x, b))
_exact(ANY, 1, *(partial(lax.convert_element_type, new_dtype=each) for each in ("bool", *INTEGERS)))
_exact(ANY, 1, lax.stop_gradient, lax.optimization_barrier, jnp.copy, jax.device_put)
_exact(ANY, 1, partial(checkpoint_name, name="x"), eqxi.nondifferentiable_backward)


@step
def bit_patterns(pool):
    x = pool.finite(pool.shape())
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")


@step
def selections(pool):
    x = pool.take()
    which = lax.clamp(np.int32(0), pool.take(("int32",), x.shape), np.int32(2))
    either = lax.select(pool.take(("bool",), pool.pick((), x.shape)), x, pool.like(x))
    return either, lax.select_n(which, x, pool.like(x), pool.like(x))


@step
def rearrangements(pool):
    x = pool.take()
    order = pool.rng.permutation(x.ndim).tolist()
    return (
        lax.reshape(x, x.shape[::-1], order),
        lax.rev(x, pool.axes(x)),
        jnp.broadcast_to(x[..., None], (2, *x.shape, pool.pick(1, 3)))[:1].squeeze(0),
        lax.transpose(x, order),
    )


@step
def slices_and_padding(pool):
    x = pool.array()
    starts = [pool.number(0, n // 2) for n in x.shape]
    ends = [pool.number(n // 2, n) for n in x.shape]
    part = lax.slice(x, starts, ends, [pool.pick(1, 1, 2, 3) for _ in x.shape])
    edges = [
        (pool.number(-(n > 1), 2), pool.number(-(n > 1), 2), pool.pick(0, 0, 2)) for n in part.shape
    ]
    return part, lax.pad(part, pool.like(x, ()), edges)


@step
def joins(pool):
    x = pool.array()
    axis = pool.axis(x)
    cut = pool.number(0, x.shape[axis])
    first, second = lax.split(x, [cut, x.shape[axis] - cut], axis)
    stacked = jnp.stack([x, pool.like(x)], axis)
    return (
        jnp.unstack(stacked, axis=axis),
        stacked,
        jnp.concatenate([second, pool.like(x), first], axis),
    )


@step
def counting(pool):
    shape = pool.pick(*SHAPES)
    blank = lax.empty(shape, "int32").at[...].set(pool.take(("int32",), shape))
    return blank, tamed(lax.broadcasted_iota(pool.pick(*NUMBERS), shape, len(shape) - 1))


@step
def moving_windows(pool):
    x = pool.array()
    sizes, kind = tuple(pool.number(1, n) for n in x.shape), pool.index()
    starts = [pool.like(kind) for _ in x.shape]
    part = lax.dynamic_slice(x, starts, sizes)
    return part, lax.dynamic_update_slice(x, pool.like(part), starts[::-1])


def _places(pool, x):
    """Indices for some axes of `x`, which may well be out of range."""
    shape, axis = pool.pick((), (1,), (3,), (20,), (2, 3), (0,)), pool.axis(x)
    kept = [a != axis and pool.number(0, 1) for a in range(x.ndim)]
    return tuple(slice(None) if each else pool.index(shape) for each in kept)


@step
def gathers(pool):
    x = pool.array()
    at, axis = x.at[_places(pool, x)], pool.axis(x)
    along = jnp.take_along_axis(x, pool.index(x.shape), axis, mode=pool.pick("clip", "fill"))
    return along, at.get(mode="clip"), at.get(mode="fill"), at.get(mode="fill", fill_value=1)


@step
def scatters(pool):
    x = pool.array(NUMBERS)
    places, mode = _places(pool, x), pool.pick("clip", "drop")
    at, new = x.at[places], pool.like(x, jax.eval_shape(lambda: x[places]).shape)
    # Where places repeat, `set` may keep any of its values, and a long product is not exact.
    results = [at.set(pool.like(x, ()), mode=mode), at.multiply(jnp.sign(new), mode=mode)]
    results += [getattr(at, name)(new, mode=mode) for name in ("add", "subtract", "min", "max")]
    return [*map(tamed, results)]


@step
def batched_indexing(pool):
    x, rows = pool.take(NUMBERS, (3, pool.pick(4, 20))), pool.index((3,))
    windows = jax.vmap(lambda row, at: lax.dynamic_slice(row, [at], [2]))(x, rows)
    return windows, jax.vmap(lambda row, at, new: row.at[at].set(new))(x, rows, pool.like(x, (3,)))


@step
def reductions(pool):
    x, bits = pool.take(NUMBERS), pool.take(BITS)
    axes = pool.axes(x)
    results = [lax.reduce_sum(x, axes), lax.reduce_prod(jnp.sign(x), axes)]
    results += [lax.reduce_max(x, axes), lax.reduce_min(x, axes)]
    results += [f(bits, pool.axes(bits)) for f in (lax.reduce_and, lax.reduce_or, lax.reduce_xor)]
    return [*map(tamed, results)]


@step
def running_totals(pool):
    x = pool.array(NUMBERS)
    way = {"axis": pool.axis(x), "reverse": pool.pick(False, True)}
    results = [f(x, **way) for f in (lax.cumsum, lax.cummax, lax.cummin)]
    results += [lax.cumprod(jnp.sign(x), **way), x.argmax(way["axis"]), x.argmin(way["axis"])]
    return [*map(tamed, results)]


@step
def products(pool):
    batch, rows, inner, columns = (pool.pick(1, 2, 3, 5, 9) for _ in range(4))
    a = pool.take(NUMBERS, (rows, batch, pool.pick(inner, inner, 0)))
    b = pool.like(a, (batch, a.shape[2], columns))
    results = lax.dot_general(a, b, (((2,), (1,)), ((1,), (0,)))), a[:, 0] @ b[0, :, 0]
    return [*map(tamed, (*results, jnp.tensordot(a, pool.like(a), ([0, 2], [0, 2]))))]


@step
def convolutions(pool):
    x = pool.finite((pool.pick(1, 2), pool.pick(7, 20), 2))
    stride, spread, gap = ([pool.pick(1, 1, 2)] for _ in range(3))
    kernel, edges = pool.finite((3, 2, 3), (x.dtype.name,)), [(pool.number(-1, 2), 1)]
    axes = "NWC", "WIO", "NCW"
    return tamed(lax.conv_general_dilated(x, kernel, stride, edges, spread, gap, axes))


@step
def sorts(pool):
    x = pool.array()
    return lax.sort(
        (x, *(pool.take(ANY, x.shape) for _ in "ab")), pool.axis(x), True, pool.pick(1, 2)
    )


@step
def random_numbers(pool):
    seed = pool.take(INTEGERS, ())
    key = pool.pick(jax.random.key(seed), jax.random.wrap_key_data(pool.take(("uint32",), (2,))))
    keys = jax.random.split(jax.random.fold_in(key, pool.index()), pool.pick(2, 20))
    shape, kind = pool.shape(), pool.pick("uint8", "uint16", "uint32", "uint64")
    pool.rounded.append(jax.random.normal(jax.random.clone(keys[0]), shape))
    return jax.random.key_data(keys), jax.vmap(partial(jax.random.bits, shape=shape, dtype=kind))(
        keys[:2]
    )


NEWER = ("sinpi", "cospi")
ROUNDED = """exp exp2 expm1 log log1p sqrt rsqrt cbrt sin cos tan asin acos atan sinh cosh tanh
    asinh acosh atanh logistic erf erfc erf_inv"""


@step
def maths(pool):
    x = pool.take(FLOATS)
    y, positive = pool.like(x), abs(x) + 2.25
    pool.rounded += [getattr(lax, name)(x) for name in ROUNDED.split()]
    pool.rounded += [getattr(lax, name)(x / 3) for name in NEWER if hasattr(lax, name)]
    slope = jax.jvp(lax.tanh, [x], [jnp.ones_like(x)])[1]
    pool.rounded += [slope, jnp.log2(x), jnp.polyval(pool.finite((3,)), pool.finite(x.shape))]
    pool.rounded += [x / y, x**-2, lax.pow(positive, y), lax.atan2(x, y), _remainder(x, y)]
    pool.rounded += [lax.lgamma(positive), lax.digamma(positive), lax.nextafter(positive, y)]
    pool.rounded += [
        lax.polygamma(x.dtype.type(1), jnp.minimum(positive, 99)),
        lax.cumlogsumexp(pool.finite((20,))),
    ]


@step
def linear_algebra(pool):
    size, batch = pool.pick(1, 2, 4, 5, 9), pool.pick((), (), (2,))
    a, b = (pool.finite((*batch, size, size), ("float64",)) for _ in "ab")
    # No two entries tie for a pivot, and the diagonal is seldom the largest.
    strong = a + np.sqrt(pool.rng.uniform(1, 2, a.shape)) + 50 * pool.rng.permutation(np.eye(size))
    ways = {
        k: pool.pick(False, True) for k in ("left_side", "lower", "transpose_a", "unit_diagonal")
    }
    factors, pivots, order = lax.linalg.lu(strong[..., : pool.number(1, size)])
    pool.rounded += [factors, jnp.linalg.solve(strong, b)]
    pool.rounded += [lax.linalg.triangular_solve(a / 8 + 3 * np.eye(size), b, **ways)]
    pool.rounded += [jnp.linalg.cholesky(a @ a.mT + pool.pick(1, 1, -1e4) * np.eye(size))]
    return order, lax.linalg.lu_pivots_to_permutation(pivots, size + 1)


@step
def derivatives_and_calls(pool):
    x = pool.finite(pool.shape())
    doubled = jax.custom_vjp(lambda x: 2 * x)
    doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    results = [jax.nn.relu(x), doubled(x), jax.jvp(lambda x: x * x, [x], [x])[1]]
    results += [lax.platform_dependent(x, cpu=jnp.negative, default=jnp.abs)]
    results += [jax.checkpoint(jnp.negative)(x), jax.vmap(embedded(jnp.negative))(x[None])]
    return [*map(tamed, results)]


@step
def equinox(pool):
    x, flags = pool.take(), pool.take(("bool",))
    results = (
        eqxi.unvmap_any(flags),
        eqxi.unvmap_all(flags),
        eqxi.unvmap_max(pool.array(("int32",))),
    )
    counted = eqxi.while_loop(lambda n: n < 3, lambda n: n + 1, results[0].astype(int), kind="lax")
    return results, counted, eqxi.nonbatchable(x), eqxi.nontraceable(x)


def _turns(pool, shape=()):
    return pool.take(("uint8",), shape) % 4


@step
def while_loop(pool):
    carry, turns = [pool.take() for _ in range(3)], _turns(pool)
    body = pool.inner(carry[:1])

    def turn(state):
        count, (a, b, c) = state
        return count + 1, [*body(count, a, b, c), jnp.flip(b), c]

    return lax.while_loop(lambda state: state[0] < turns, turn, (np.uint8(0), carry))


@step
def swapping_loop(pool):
    """Each new value is a view of an old one, and the test has an axis of its own."""
    a = pool.take(ANY, pool.pick((2, 3, 3), (2, 5, 5)))

    def loop(turns, a, b):
        return lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 1, s[2].T, s[1]), (turns, a, b))

    b = pool.like(a)
    return loop(_turns(pool), a[0], b[0]), jax.vmap(loop)(_turns(pool, (2,)), a, b)


@step
def scan(pool):
    length, carry = pool.pick(0, 1, 3, 3, 6), [pool.take(), pool.take()]
    rows = [pool.take(ANY, (length, *pool.pick((), (2,), (18,)))) for _ in "ab"]
    body = pool.inner([*carry, pool.take()])

    def turn(carry, row):
        *new, saved = body(*row, *carry)
        return new, (saved, carry[0])

    return lax.scan(turn, carry, rows, reverse=pool.pick(False, True))


@step
def switch(pool):
    likes = [pool.take(), pool.take()]
    branches = [pool.inner(likes) for _ in range(pool.pick(2, 3))]
    return lax.switch(pool.take(("int32",), ()), branches, pool.take())


@step
def outlined(pool):
    """A large function that is called again and again, with an input that never changes."""
    x, fixed = pool.take(NUMBERS, pool.pick((12,), (20,))), pool.take()
    body = pool.inner([x])

    @jax.jit
    def function(x, fixed):
        for shift in range(1, 7):
            x = tamed(x + jnp.roll(x, shift))
        return tamed(body(fixed, x)[0] + x), x[::-1]

    def turn(_, x):
        first, second = function(x, fixed), function(x[::-1], fixed)
        return tamed(first[0] - second[0] + function(first[1], fixed)[1])

    return lax.fori_loop(np.uint8(0), _turns(pool), turn, x)


NESTING = (while_loop, scan, switch, outlined)
SLOW = (*NESTING, maths, linear_algebra, random_numbers, equinox)
LENGTH = 4
ROUND = -(-len(STEPS) // LENGTH)
"""Any `ROUND` seeds from a multiple of it take every kind of step."""


def random_program(seed, count):
    """A function, its inputs for each of `count` members, and those that they share."""
    rng = np.random.default_rng(seed)
    shapes = [SHAPES[at] for at in rng.integers(len(SHAPES), size=6)]
    dtypes = ["float64", "int32", rng.choice(ANY), rng.choice(ANY), "float32", rng.choice(ANY)]
    members = [numbers(rng, (count, *shapes[at]), dtypes[at]) for at in range(4)]
    shared = [numbers(rng, shapes[at], dtypes[at]) for at in (4, 5)]
    order = np.random.default_rng(seed // ROUND).permutation(len(STEPS))

    def function(*inputs):
        pool = Pool(seed, inputs[::-1])
        pool.run(STEPS[at] for at in order[seed % ROUND :: ROUND])
        # Some are left out, so that they are fused, or their memory is used again.
        made = pool.arrays[len(inputs) :]
        return [each for each in made if seed % 3 or pool.number(0, 1)] + made[-1:], pool.rounded

    return function, members, shared
