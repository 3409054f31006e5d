//! Error codes, and their names.

use core::ffi::{CStr, c_char, c_int};

use pagemate::heap::{Misuse, MisuseKind};
use pagemate::{Broken, Error, Scarcity};

/// A handle or pointer is null or foreign, or a number or flag has no meaning.
pub const PAGEMATE_E_BAD_ARGUMENT: c_int = -1;
/// Out of memory: too few frames are free where the request may look.
pub const PAGEMATE_E_EXHAUSTED: c_int = -2;
/// Out of memory: enough frames are free, but they do not lie together.
pub const PAGEMATE_E_FRAGMENTED: c_int = -3;
/// Out of memory: the free frames are reserved for more urgent callers.
pub const PAGEMATE_E_WATERMARK: c_int = -4;
/// A request or a range of nothing.
pub const PAGEMATE_E_ZERO_SIZE: c_int = -5;
/// The size or the alignment exceeds what can ever be served.
pub const PAGEMATE_E_TOO_LARGE: c_int = -6;
/// A fixed address contradicts the alignment of the request.
pub const PAGEMATE_E_MISALIGNED: c_int = -7;
/// A frame at the fixed address is in use, or is not managed.
pub const PAGEMATE_E_OCCUPIED: c_int = -8;
/// The page or object is free already.
pub const PAGEMATE_E_DOUBLE_FREE: c_int = -9;
/// The page is not managed, or the object is not the heap's.
pub const PAGEMATE_E_WILD_FREE: c_int = -10;
/// The address lies inside an allocation, and is not its start.
pub const PAGEMATE_E_INTERIOR_FREE: c_int = -11;
/// The count is not that of the allocation.
pub const PAGEMATE_E_WRONG_SIZE: c_int = -12;
/// The page belongs to the heap.
pub const PAGEMATE_E_HELD_BY_HEAP: c_int = -13;
/// The object does not belong to the cache that it was given to.
pub const PAGEMATE_E_WRONG_CACHE: c_int = -14;
/// The bytes just before or after the object were overwritten.
pub const PAGEMATE_E_RED_ZONE: c_int = -15;
/// The object was written to while it was free.
pub const PAGEMATE_E_USE_AFTER_FREE: c_int = -16;
/// A frame to be added is managed already.
pub const PAGEMATE_E_ALREADY_MANAGED: c_int = -17;
/// A frame lies outside managed memory.
pub const PAGEMATE_E_NOT_MANAGED: c_int = -18;
/// A frame to be added lies in a pageblock of another zone or node.
pub const PAGEMATE_E_FOREIGN_PAGEBLOCK: c_int = -19;
/// A frame is in the way: it is not movable, or its owner refused to move it.
pub const PAGEMATE_E_IMMOVABLE: c_int = -20;
/// Another task is at work on the same pageblock; a call that must not wait found a lock held; or
/// the cache has live objects.
pub const PAGEMATE_E_BUSY: c_int = -21;
/// The allocator was not set up with this node.
pub const PAGEMATE_E_NO_SUCH_NODE: c_int = -22;
/// Too few bytes were lent for metadata.
pub const PAGEMATE_E_METADATA_TOO_SMALL: c_int = -23;
/// A setting contradicts itself or another one.
pub const PAGEMATE_E_BAD_SETTING: c_int = -24;
/// Past a limit: 1,024 CPUs, 64 nodes, 65,535 tasks in hooks, 16 TiB a zone, or order 18.
pub const PAGEMATE_E_LIMIT: c_int = -25;
/// This engine, an allocator without a heap, or this version cannot do that.
pub const PAGEMATE_E_UNSUPPORTED: c_int = -26;
/// The allocator's metadata is damaged.
pub const PAGEMATE_E_BROKEN: c_int = -27;

/// The code of a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Code(pub(crate) c_int);

impl Code {
    pub(crate) const ALREADY_MANAGED: Self = Self(PAGEMATE_E_ALREADY_MANAGED);
    pub(crate) const BAD_ARGUMENT: Self = Self(PAGEMATE_E_BAD_ARGUMENT);
    pub(crate) const BAD_SETTING: Self = Self(PAGEMATE_E_BAD_SETTING);
    pub(crate) const LIMIT: Self = Self(PAGEMATE_E_LIMIT);
    pub(crate) const UNSUPPORTED: Self = Self(PAGEMATE_E_UNSUPPORTED);
    pub(crate) const WILD_FREE: Self = Self(PAGEMATE_E_WILD_FREE);
}

pub(crate) type Result<T = ()> = core::result::Result<T, Code>;

/// For `?` without a second copy of a large value on the stack.
#[inline(always)]
pub(crate) fn in_place<T>(result: &Result<T>) -> Result<&T> {
    result.as_ref().map_err(|&code| code)
}

/// What C gets of a call without a value.
#[inline(always)]
pub(crate) fn status(call: impl FnOnce() -> Result) -> c_int {
    call().map_or_else(|Code(code)| code, |()| 0)
}

/// What C gets of a call whose value is never negative.
pub(crate) fn number(call: impl FnOnce() -> Result<c_int>) -> c_int {
    call().unwrap_or_else(|Code(code)| code)
}

impl From<Error> for Code {
    fn from(error: Error) -> Self {
        Self(match error {
            Error::OutOfMemory(Scarcity::Fragmented) => PAGEMATE_E_FRAGMENTED,
            Error::OutOfMemory(Scarcity::Watermark) => PAGEMATE_E_WATERMARK,
            Error::OutOfMemory(_) => PAGEMATE_E_EXHAUSTED,
            Error::ZeroSize => PAGEMATE_E_ZERO_SIZE,
            Error::TooLarge { .. } => PAGEMATE_E_TOO_LARGE,
            Error::Misaligned(_) => PAGEMATE_E_MISALIGNED,
            Error::Occupied(_) => PAGEMATE_E_OCCUPIED,
            Error::DoubleFree(_) => PAGEMATE_E_DOUBLE_FREE,
            Error::WildFree(_) => PAGEMATE_E_WILD_FREE,
            Error::InteriorFree(_) => PAGEMATE_E_INTERIOR_FREE,
            Error::WrongSize { .. } => PAGEMATE_E_WRONG_SIZE,
            Error::HeldByHeap(_) => PAGEMATE_E_HELD_BY_HEAP,
            Error::AlreadyManaged(_) => PAGEMATE_E_ALREADY_MANAGED,
            Error::NotManaged(_) => PAGEMATE_E_NOT_MANAGED,
            Error::ForeignPageblock(_) => PAGEMATE_E_FOREIGN_PAGEBLOCK,
            Error::Immovable(_) => PAGEMATE_E_IMMOVABLE,
            Error::Busy(_) | Error::LockBusy => PAGEMATE_E_BUSY,
            Error::NoSuchNode(_) => PAGEMATE_E_NO_SUCH_NODE,
            Error::MetadataTooSmall { .. } => PAGEMATE_E_METADATA_TOO_SMALL,
            Error::BadSetting(_) => PAGEMATE_E_BAD_SETTING,
            Error::Limit(_) => PAGEMATE_E_LIMIT,
            Error::Misuse { kind, .. } => match kind {
                MisuseKind::ForeignPointer => PAGEMATE_E_WILD_FREE,
                MisuseKind::InteriorPointer => PAGEMATE_E_INTERIOR_FREE,
                MisuseKind::DoubleFree => PAGEMATE_E_DOUBLE_FREE,
                MisuseKind::WrongCache => PAGEMATE_E_WRONG_CACHE,
                MisuseKind::RedZone => PAGEMATE_E_RED_ZONE,
                MisuseKind::UseAfterFree => PAGEMATE_E_USE_AFTER_FREE,
                _ => PAGEMATE_E_BAD_ARGUMENT,
            },
            _ => PAGEMATE_E_UNSUPPORTED,
        })
    }
}

impl From<Misuse> for Code {
    fn from(misuse: Misuse) -> Self {
        Error::from(misuse).into()
    }
}

impl From<Broken> for Code {
    fn from(_: Broken) -> Self {
        Self(PAGEMATE_E_BROKEN)
    }
}

/// The name of a code, and its meaning.
fn describe(code: c_int) -> (&'static CStr, &'static CStr) {
    macro_rules! table {
        ($($name:ident: $meaning:literal,)*) => {
            match code {
                0 => (c"OK", c"success"),
                $($name => (const { c_string(concat!(stringify!($name), "\0")) }, $meaning),)*
                _ => (c"unknown", c"unknown error"),
            }
        };
    }
    table! {
        PAGEMATE_E_BAD_ARGUMENT: c"bad argument",
        PAGEMATE_E_EXHAUSTED: c"out of memory",
        PAGEMATE_E_FRAGMENTED: c"the free frames do not lie together",
        PAGEMATE_E_WATERMARK: c"the free frames are reserved",
        PAGEMATE_E_ZERO_SIZE: c"the size is zero",
        PAGEMATE_E_TOO_LARGE: c"too large",
        PAGEMATE_E_MISALIGNED: c"the fixed address is misaligned",
        PAGEMATE_E_OCCUPIED: c"the fixed address is in use",
        PAGEMATE_E_DOUBLE_FREE: c"double free",
        PAGEMATE_E_WILD_FREE: c"wild free",
        PAGEMATE_E_INTERIOR_FREE: c"interior free",
        PAGEMATE_E_WRONG_SIZE: c"wrong size",
        PAGEMATE_E_HELD_BY_HEAP: c"the page is held by the heap",
        PAGEMATE_E_WRONG_CACHE: c"object of another cache",
        PAGEMATE_E_RED_ZONE: c"red zone overwritten",
        PAGEMATE_E_USE_AFTER_FREE: c"write after free",
        PAGEMATE_E_ALREADY_MANAGED: c"already managed",
        PAGEMATE_E_NOT_MANAGED: c"not managed",
        PAGEMATE_E_FOREIGN_PAGEBLOCK: c"pageblock of another zone or node",
        PAGEMATE_E_IMMOVABLE: c"a frame cannot be moved",
        PAGEMATE_E_BUSY: c"busy",
        PAGEMATE_E_NO_SUCH_NODE: c"no such node",
        PAGEMATE_E_METADATA_TOO_SMALL: c"too little room for metadata",
        PAGEMATE_E_BAD_SETTING: c"bad setting",
        PAGEMATE_E_LIMIT: c"past a limit",
        PAGEMATE_E_UNSUPPORTED: c"not supported",
        PAGEMATE_E_BROKEN: c"the metadata is damaged",
    }
}

const fn c_string(terminated: &str) -> &CStr {
    match CStr::from_bytes_with_nul(terminated.as_bytes()) {
        Ok(text) => text,
        Err(_) => c"",
    }
}

/// The name of a code, such as "PAGEMATE_E_DOUBLE_FREE". Never NULL.
#[unsafe(no_mangle)]
pub extern "C" fn pagemate_error_name(code: c_int) -> *const c_char {
    describe(code).0.as_ptr()
}

/// A few words on a code, such as "double free". Never NULL.
#[unsafe(no_mangle)]
pub extern "C" fn pagemate_error_text(code: c_int) -> *const c_char {
    describe(code).1.as_ptr()
}
