"""What is proved. Each claim holds for every input that meets what is `given`.

Each also says that the call ends, does not panic, and stays within its objects.
"""

from proof import Call, Fault, Proof
from solver import by_equal_operands, by_whole_numbers
from words import Truth, Word, either, every, some, word

# A pageblock's bitmap, as one number of 512 bits. A set bit is a free frame.

BITMAP, MASK = "struct Bitmap", "struct Mask"
FRAMES, ORDERS = 512, range(10)
BLOCKS = [(first, order) for order in ORDERS for first in range(0, FRAMES, 1 << order)]


def span(start: Word | int, end: Word | int) -> Word:
    """The frames from `start` up to `end`."""
    ones = ~word(0, FRAMES)
    return ones << start & ~(ones << end)


def is_free_block(free: Word, first: int, order: int) -> Truth:
    """As in a buddy system: all of it is free, and not all of its buddy."""
    whole = free.all_set(first, 1 << order)
    return whole if order == 9 else whole & ~free.all_set(first ^ 1 << order, 1 << order)


def largest_order(free: Word) -> Word:
    largest = word(0)
    for order in ORDERS:
        found = some(*(free.all_set(first, 1 << order) for first in range(0, FRAMES, 1 << order)))
        largest = either(found, order, largest)
    return largest


FIRST_BLOCK = """|free: &Bitmap, least: u32| {
    let mut found = None;
    free.blocks(least, |first, order| { found = Some((first, order)); false });
    found
}"""


@Proof(
    BITMAP,
    FIRST_BLOCK,
    Fault("parents", "(1 << order)", "(2 << order)"),
    {"least": ORDERS},
)
def find_block(call: Call, free: Word, least: Word) -> Truth:
    """The first block offered is large enough, aligned, and wholly free."""
    found, first, order = call()
    frame = call.any("frame")
    placed = every(order.between(least, 9), first < FRAMES, first >> order << order == first)
    inside = (frame < FRAMES) & (frame >> order == first >> order)
    return (found == 1).implies(placed, inside.implies(free[frame])) & (call.after(free) == free)


@Proof(BITMAP, FIRST_BLOCK, Fault("climb", "!(above |", "!(0 |"), {"least": ORDERS}, slow=True)
def find_best_block(call: Call, free: Word, least: Word) -> Truth:
    """One is offered if there is any: the smallest that is large enough, and of those the lowest."""
    found, first, order = call()
    best = word(0)
    for at, size in reversed(BLOCKS):
        suits = is_free_block(free, at, size) & (least <= size)
        best = either(suits, 1 << 16 | size << 10 | at, best)
    return found << 16 | order << 10 | first == best


@Proof(BITMAP, "|free: &Bitmap| free.largest()", Fault("largest_group", "0..", "1.."))
def largest_block(call: Call, free: Word) -> Truth:
    [largest] = call()
    return largest == largest_order(free)


@Proof(
    BITMAP,
    "|free: &Bitmap, first: usize, count: usize| free.clear_block(first, count)",
    Fault("clear_block", "> 64", "> 65"),
)
def take_block(call: Call, free: Word, first: Word, count: Word) -> Truth:
    """Taking a block, or the front of one, clears its bits and no others."""
    size = word(1) << call.any("order")
    call.given(size <= FRAMES, count.between(1, size), first < FRAMES, first & size - 1 == 0)
    call.by_word(first, count)
    call()
    return call.after(free) == free & ~span(first, first + count)


@Proof(
    BITMAP,
    "|free: &Bitmap, start: usize, end: usize| free.clear(start..end)",
    Fault("masks", "| 63", "| 127"),
)
def take_run(call: Call, free: Word, start: Word, end: Word) -> Truth:
    call.given(start <= end, end <= FRAMES)
    call.by_word(start, end)
    call()
    return call.after(free) == free & ~span(start, end)


TAKE_LOWEST = """|free: &Bitmap, most: usize| {
    let (mut shown, mut at) = (0, 0);
    let count = free.take_lowest(most, |frame| (shown, at) = (shown | frame << at, at + 16));
    (count, shown)
}"""


@Proof(
    BITMAP,
    TAKE_LOWEST,
    Fault("take_lowest", "rest == 0", "rest <= 2"),
    {"most": range(3)},
    slow=True,
)
def take_lowest(call: Call, free: Word, most: Word) -> Truth:
    """Refilling a CPU's cache shows it the lowest free frames, and clears their bits alone."""
    count, shown = call()
    left, taken, steps = free, word(0), []
    for step in range(call.fixed["most"]):
        frame, more = shown >> 16 * step & 0xFFFF, left != 0
        steps.append(more.implies(frame < FRAMES, left[frame], left & span(0, frame) == 0))
        left, taken = left & ~span(0, frame + 1), either(more, step + 1, taken)
    return every(*steps, count == taken, call.after(free) == left)


RELEASE = "|free: &Bitmap, start: usize, end: usize, largest: u32| free.set(start..end, largest)"


@Proof(BITMAP, RELEASE, Fault("set", "- 1) / 64", "- 2) / 64"))
def release_run(call: Call, free: Word, start: Word, end: Word, largest: Word) -> Truth:
    """Releasing a block or a run sets its bits and no others."""
    call.given(start <= end, end <= FRAMES, largest <= 9)
    call.by_word(start, end)
    call()
    return call.after(free) == free | span(start, end)


@Proof(BITMAP, RELEASE, Fault("set_in_word", "largest + 1", "largest + 2"), slow=True)
def release_merges(call: Call, free: Word, start: Word, end: Word, largest: Word) -> Truth:
    """It keeps the order of the largest free block right."""
    call.given(start <= end, end <= FRAMES, largest == largest_order(free))
    call.by_word(start, end)
    [now_largest] = call()
    return now_largest == largest_order(call.after(free))


@Proof(
    BITMAP,
    "|free: &Bitmap, index: usize, bits: u64, largest: u32| free.set_in_word(index, bits, largest)",
    Fault("has_group", "rotate_right(1)", "rotate_right(2)"),
)
def release_batch(call: Call, free: Word, index: Word, bits: Word, largest: Word) -> Truth:
    """Both hold for any frames of one word, as a CPU's cache gives them back."""
    call.given(largest == largest_order(free))
    [now_largest] = call()
    after, batch = call.after(free), (word(0, FRAMES) | bits) << (index & 7) * 64
    return every(after == free | batch, now_largest == largest_order(after))


@Proof(
    BITMAP,
    "|free: &Bitmap, frame: usize| (free.is_set(frame), free.set_one(frame))",
    Fault("set_one", ".get() |", ".get() ^"),
)
def release_frame(call: Call, free: Word, frame: Word) -> Truth:
    call.given(frame < FRAMES)
    [was_free] = call()
    return (was_free == 1).iff(free[frame]) & (call.after(free) == free | span(frame, frame + 1))


@Proof(
    MASK,
    "|free: &mut Mask, at: usize| free.first_run(at)",
    Fault("first_run", "unwrap_or(FRAMES)", "unwrap_or(FRAMES - 1)"),
)
def find_next_run(call: Call, free: Word, at: Word) -> Truth:
    """The first free frame from `at` on, and all that follow it without a gap."""
    call.given(at <= FRAMES)
    call.by_word(at)
    found, start, end = call()
    frame = call.any("frame")
    run = every(start >= at, end > start, end <= FRAMES)
    run &= frame.between(at, end).implies(free[frame].iff(frame.between(start, end - 1)))
    return (found == 1).implies(run) & ((found == 0) & (frame >= at)).implies(~free[frame])


@Proof(
    MASK,
    "|free: &mut Mask, end: usize| free.start_before(end)",
    Fault("start_before", "+ 1", "+ 0"),
)
def find_run_before(call: Call, free: Word, end: Word) -> Truth:
    """Where the free frames start that end at `end`."""
    call.given(end <= FRAMES)
    call.by_word(end)
    [start] = call()
    return every(start <= end, span(start, end) & ~free == 0, (start == 0) | ~free[start - 1])


@Proof(
    MASK,
    "|free: &mut Mask, count: usize| *free = free.starts_of(count)",
    Fault("starts_of", "64 - shift", "63 - shift"),
    cases={"count": [*range(1, 18), 63, 64, 65, 100, 129, 511, 512, 513]},
    quick={"count": [3, 100]},
)
def find_runs_of_length(call: Call, free: Word, count: Word) -> Truth:
    """Exactly the frames at which `count` free ones start."""
    call()
    starts = free
    for further in range(1, call.fixed["count"]):
        starts &= free >> further
    return call.after(free) == starts


@Proof(
    "fn first_fit",
    """|start: usize, end: usize, count: usize, align: u32, bounded: bool, boundary: u32| {
        let boundary = bounded.then_some(Order::saturating(boundary));
        let place = first_fit((start..end).into(), count, Order::saturating(align), boundary);
        place.map(FrameRange::numbers)
    }""",
    Fault("first_fit", "checked_sub(count)", "checked_sub(count - 1)"),
)
def place_run(
    call: Call, start: Word, end: Word, count: Word, align: Word, bounded: Word, boundary: Word
) -> Truth:
    """A place that is found in a free range lies within it, aligned and within one boundary."""
    call.given(count > 0, align < 32, boundary < 32)
    found, first, after = call()
    within = every(first >= start, after > first, after <= end, after - first == count)
    crosses = (bounded == 1) & (first >> boundary != after - 1 >> boundary)
    return (found == 1).implies(within, first & (word(1) << align) - 1 == 0, ~crosses)


# The state byte. Migrate types are 1 to 3. A shape is the code of a length, or marks a long run.

STATE = "struct State"
CALLER = "let caller = if heap { Caller::Heap } else { Caller::User };"
LENGTHS = [1 << order for order in range(19)] + [3, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15]
UNOWNED = 99


def state_byte(heap: Word, shape: Word, kind: Word) -> Word:
    return heap << 7 | shape << 2 | kind


@Proof(
    "struct Size",
    "|count: usize| (Size::of(count).code(), Size::of(count).frames())",
    Fault("of_order", "() > Self", "() >= Self"),
)
def length_codes(call: Call, count: Word) -> Truth:
    """Each of the lengths has its own code and reads back. Any other gets code 31, and length 0."""
    code, frames = call()
    expected = word(31)
    for index, length in enumerate(LENGTHS):
        expected = either(count == length, index, expected)
    return (code == expected) & (frames == either(code == 31, 0, count))


@Proof(
    STATE,
    f"""|heap: bool, shape: u8, kind: u8| {{
        {CALLER}
        let kinds = [MigrateType::Unmovable, MigrateType::Movable, MigrateType::Reclaimable];
        let owner = Owner::new(kinds[kind as usize - 1], caller);
        match shape {{
            30 => State::run(owner).0,
            31 => State::tail(owner).0,
            _ => State::block(Size::from_code(shape), owner).0,
        }}
    }}""",
    Fault("tail", "TAIL", "RUN"),
)
def encode_state(call: Call, heap: Word, shape: Word, kind: Word) -> Truth:
    call.given(shape < 32, kind.between(1, 3))
    [byte] = call()
    return byte == state_byte(heap, shape, kind)


@Proof(
    STATE,
    f"""|byte: u8| {{
        let shape = match State(byte).shape() {{
            Shape::Block(size) if size.frames() > 0 => size.code(),
            Shape::Block(_) => u8::MAX,
            Shape::Run => 30,
            Shape::Tail => 31,
            _ => {UNOWNED},
        }};
        let owner = State(byte).owner();
        (owner.caller() == Caller::Heap, shape, owner.migrate_type() as u8, owner.pins())
    }}""",
    Fault("size", ">> 2", ">> 3"),
)
def decode_state(call: Call, byte: Word) -> Truth:
    """A byte reads as what was encoded, and no other byte reads as an allocation."""
    heap, shape, kind, pins = call()
    owned = byte & 3 != 0
    same = every(shape < 32, byte == state_byte(heap, shape, kind), (pins == 0).iff(kind == 2))
    return owned.implies(same) & (~owned).implies(shape == UNOWNED)


@Proof(
    STATE,
    f"|byte: u8, heap: bool| {{ {CALLER} (State(byte).class(caller), State::CLASSES) }}",
    Fault("class", "^", "|"),
)
def free_checks_state(call: Call, byte: Word, heap: Word) -> Truth:
    """A free finds a class only in a byte of its own caller: that of the shape and the type."""
    found, classes = call()
    own = byte >> 7 == heap
    return (found < classes).iff(own) & own.implies(found == byte & 127)


# Size classes and slots.

CLASSES, SLOTS = "struct Classes", "struct Shape"
POLICY = "let policy = SlabPolicy::new(crate::PageSize::new(1 << shift).unwrap(), memory);"


def is_power_of_two(number: Word) -> Truth:
    return (number != 0) & (number & number - 1 == 0)


@Proof(
    CLASSES,
    f"""|shift: u32, memory: usize, size: usize| {{
        {POLICY}
        (policy.largest_object(), next_size(policy, size))
    }}""",
    Fault("next_size", ".max(BASIC_ALIGN)", ".max(8)"),
    cases={"shift": range(4, 31)},
    quick={"shift": [12]},
)
def size_classes(call: Call, shift: Word, memory: Word, size: Word) -> Truth:
    """From 8 on, classes rise in multiples of 16 to the largest, and skip no power of two."""
    call.given(size.between(8, 32 << 10), size & 7 == 0)
    largest, found, following = call()
    power = call.any("power")
    rises = every(following > size, following <= largest, following & 15 == 0)
    skips = every(is_power_of_two(power), power > size, power < following)
    return every(
        largest <= 32 << 10, (found == 1).iff(size < largest), (found == 1).implies(rises, ~skips)
    )


@Proof(
    CLASSES,
    """|rows: &'a [&'a SlabCache<'a, crate::platform::Threads>], size: usize, align: usize| {
        let class = Classes { table: rows, all: &[] }.nearest(size, align);
        class.map(|class| core::ptr::from_ref(class).addr() - 1)
    }""",
    Fault("nearest", "wrapping_sub(1)", "wrapping_sub(2)"),
)
def class_of_size(call: Call, rows: Word, size: Word, align: Word) -> Truth:
    """Row r of the table, which is for 8r + 8 bytes, is read for the size rounded up."""
    call.given(rows <= 4096, is_power_of_two(align))
    found, row = call()
    grain = either(align < 8, 8, align).exact()
    rounded = size + grain - 1 & ~(grain - 1)
    fits = (size > 0) & (rounded <= rows * 8)
    return (found == 1).iff(fits) & fits.implies(row * 8 + 8 == rounded)


def reciprocal_of(slot: Word) -> Word:
    return word(2**64 - 1) // slot + 1


@Proof(
    SLOTS,
    f"""|shift: u32, memory: usize, size: usize, align: usize, constructed: bool, debug: bool| {{
        {POLICY}
        let shape = Shape::new(Contents {{ size, align, constructed, debug }}, policy).ok()?;
        Some((shape.slot(), shape.link(), shape.reciprocal))
    }}""",
    Fault("new", "as u64 + 1", "as u64"),
    method=by_equal_operands,
)
def slot_layout(
    call: Call, shift: Word, memory: Word, size: Word, align: Word, constructed: Word, debug: Word
) -> Truth:
    """A slot is aligned, and holds its object and a link, apart if a free object keeps bytes."""
    call.given(shift.between(4, 30), is_power_of_two(align))
    found, slot, link, reciprocal = call()
    holds = every(slot >= size, link + 8 <= slot, (constructed | debug == 1).implies(link >= size))
    aligned = every(slot & align - 1 == 0, slot & 7 == 0, link & 7 == 0)
    return (found == 1).implies(holds, aligned, slot <= 1 << 29, reciprocal == reciprocal_of(slot))


SLOT = "Shape { reciprocal, ..unsafe { core::mem::zeroed() } }"


@Proof(
    SLOTS,
    f"|reciprocal: u64, distance: usize| {SLOT}.starts_slot(distance)",
    Fault("starts_slot", "< self", "<= self"),
    method=by_whole_numbers,
)
def starts_slot(call: Call, reciprocal: Word, distance: Word) -> Truth:
    """A pointer starts a slot exactly if it lies a whole number of slots before the slab's end."""
    slot = call.any("slot")
    call.given(slot.between(8, 1 << 29), reciprocal == reciprocal_of(slot), distance < 1 << 31)
    call.lemma(distance.exact() * reciprocal >> 64 == distance // slot)
    [starts] = call()
    return (starts == 1).iff(distance % slot == 0)


@Proof(
    SLOTS,
    f"|reciprocal: u64, distance: usize| {SLOT}.slot_number(distance)",
    Fault("slot_number", "+ 1", "+ 0"),
    method=by_whole_numbers,
)
def slot_number(call: Call, reciprocal: Word, distance: Word) -> Truth:
    slot = call.any("slot")
    call.given(slot.between(8, 1 << 29), reciprocal == reciprocal_of(slot), distance < 1 << 31)
    call.given(distance % slot == 0)
    [number] = call()
    return number == distance // slot
