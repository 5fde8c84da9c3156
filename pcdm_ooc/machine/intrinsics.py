"""Give kernels the processor instructions that Numba lacks, such as prefetches and atomics."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address of array[index], for the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.gep(array.data, [index])


def _prefetcher(locality: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        address = address_of(context, builder, signature, arguments)
        for_reading, data_cache = word(0), word(1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [pointer, for_reading, word(locality), data_cache])
        return context.get_dummy_value()

    return generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching array[index] into the cache. Any index is safe: a prefetch never faults."""
    return types.void(array, index), _prefetcher(locality=3)


@intrinsic
def prefetch_far(_: Any, array: Any, index: Any) -> Any:
    """Start fetching array[index] into the L2 cache, which can await many more lines than L1."""
    return types.void(array, index), _prefetcher(locality=1)


@intrinsic
def fetch_add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Atomically add to array[index], an integer or a float, and return what it held before."""
    operation = "fadd" if isinstance(array.dtype, types.Float) else "add"

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments)
        return builder.atomic_rmw(operation, address, arguments[2], "monotonic")

    return array.dtype(array, index, array.dtype), generate


@intrinsic
def compare_and_swap(_: Any, array: Any, index: Any, expected: Any, new: Any) -> Any:
    """Atomically replace the float64 array[index] if it equals `expected`. Return True if so."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = ir.IntType(64)
        address = address_of(context, builder, signature, arguments)
        pointer = builder.bitcast(address, bits.as_pointer())
        before, after = (builder.bitcast(value, bits) for value in arguments[2:])
        outcome = builder.cmpxchg(pointer, before, after, "monotonic", "monotonic")
        return builder.extract_value(outcome, 1)

    return types.boolean(array, index, types.float64, types.float64), generate


@intrinsic
def give_way(_: Any) -> Any:
    """Let any other thread that is ready have this core."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.IntType(32), [])
        builder.call(
            cgutils.get_or_insert_function(builder.module, function_type, "sched_yield"), []
        )
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def read_into(_: Any, array: Any, index: Any, descriptor: Any, count: Any, offset: Any) -> Any:
    """Read up to so many bytes of a file to array[index:]. Return how many, or -1 on an error."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        long, (file, size, place) = ir.IntType(64), arguments[2:]
        kind = ir.FunctionType(long, [file.type, cgutils.voidptr_t, long, long])
        address = builder.bitcast(address_of(context, builder, signature, arguments), kind.args[1])
        pread = cgutils.get_or_insert_function(builder.module, kind, "pread")
        return builder.call(pread, [file, address, size, place])

    return types.int64(array, index, types.int32, types.int64, types.int64), generate


@intrinsic
def multiply_high(_: Any, left: Any, right: Any) -> Any:
    """Return the upper half of the 128-bit product of two unsigned 64-bit numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(value, wide) for value in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@intrinsic
def leading_zeros(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], cgutils.false_bit)

    return types.uint64(types.uint64), generate


@intrinsic
def trailing_zeros(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.uint64(types.uint64), generate


@intrinsic
def load_word(_: Any, array: Any, index: Any) -> Any:
    """Return the 8 bytes that start at array[index], at any alignment."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(array, index), generate


_LANES = 8


@intrinsic
def add_run(_: Any, out: Any, first: Any, values: Any, start: Any, count: Any, scale: Any) -> Any:
    """Add scale * values[start : start + count] to out[first:], which are float64 and apart.

    For so short a loop, the compiler's own vector code would be mostly checks and remainders.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, lanes = ir.IntType(64), ir.VectorType(ir.DoubleType(), _LANES)
        target, source = (
            address_of(context, builder, signature.replace(args=signature.args[k:]), arguments[k:])
            for k in (0, 2)
        )
        length, factor = arguments[4:]
        factors = lanes(None)
        for lane in range(_LANES):
            factors = builder.insert_element(factors, factor, whole(lane))

        def add(place: Any, kind: Any, by: Any) -> None:
            to, at = (
                builder.bitcast(builder.gep(base, [place]), kind.as_pointer())
                for base in (target, source)
            )
            term = builder.fmul(by, builder.load(at, align=8), flags=["contract"])
            builder.store(builder.fadd(builder.load(to, align=8), term, flags=["contract"]), to, 8)

        done = builder.and_(length, whole(-_LANES))
        with cgutils.for_range_slice(builder, whole(0), done, whole(_LANES)) as (place, _):
            add(place, lanes, factors)
        for width in 4, 2, 1:
            with builder.if_then(cgutils.is_not_null(builder, builder.and_(length, whole(width)))):
                fewer = ir.VectorType(ir.IntType(32), width)(None)
                by = builder.shuffle_vector(factors, factors, fewer)
                add(builder.and_(length, whole(-2 * width)), by.type, by)
        return context.get_dummy_value()

    if not all(array.is_c_contig and array.dtype == types.float64 for array in (out, values)):
        return None
    return types.void(out, first, values, start, types.int64, types.float64), generate


SHORTS_A_STEP, SHORT_LINES = 32, 8


@intrinsic
def short_dots(_: Any, line: Any, lines: Any) -> Any:
    """Return the dot products of an int16 line with `SHORT_LINES` others that lie end to end.

    Its length must be a multiple of `SHORTS_A_STEP`, and any sixteenth of the products must add up
    within int32. Processors multiply and add pairs in one instruction, which the compiler does not
    find by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        line_array, others = (
            context.make_array(kind)(context, builder, array) for kind, array in pairs
        )
        word, length, half = ir.IntType(32), line_array.nitems, SHORTS_A_STEP // 2
        shorts, sums = ir.VectorType(ir.IntType(16), SHORTS_A_STEP), ir.VectorType(word, half)
        totals = [cgutils.alloca_once_value(builder, sums(None)) for _ in range(SHORT_LINES)]
        evens, odds = (sums(list(range(first, SHORTS_A_STEP, 2))) for first in (0, 1))

        def load(array: Any, place: Any) -> Any:
            address = builder.bitcast(builder.gep(array.data, [place]), shorts.as_pointer())
            return builder.sext(builder.load(address, align=2), ir.VectorType(word, SHORTS_A_STEP))

        count = length.type
        with cgutils.for_range_slice(builder, count(0), length, count(SHORTS_A_STEP)) as (k, _):
            values = load(line_array, k)
            for j, total in enumerate(totals):
                terms = builder.mul(
                    values, load(others, builder.add(k, builder.mul(length, count(j))))
                )
                both = builder.add(
                    *(builder.shuffle_vector(terms, terms, m) for m in (evens, odds))
                )
                builder.store(builder.add(builder.load(total), both), total)
        longs = ir.VectorType(count, half)
        kind, name = ir.FunctionType(count, [longs]), f"llvm.vector.reduce.add.v{half}i64"
        add_up = cgutils.get_or_insert_function(builder.module, kind, name)
        found = [
            builder.call(add_up, [builder.sext(builder.load(accumulator), longs)])
            for accumulator in totals
        ]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(types.int64, SHORT_LINES)(line, lines), generate
