//! Memory that C passes or lends: handles, arrays, structs that can grow, and room for metadata.

use core::ffi::c_void;
use core::mem::{self, MaybeUninit};
use core::ptr::NonNull;
use core::slice;

use crate::error::{Code, PAGEMATE_E_METADATA_TOO_SMALL, Result};

/// No struct will ever be larger, so a larger size is taken for garbage.
const LARGEST_STRUCT: usize = 4096;

/// `pointer`, unless it is null or misaligned.
#[inline(always)]
pub(crate) fn checked<T>(pointer: *const T) -> Result<NonNull<T>> {
    let pointer = NonNull::new(pointer.cast_mut()).filter(|pointer| pointer.is_aligned());
    pointer.ok_or(Code::BAD_ARGUMENT)
}

/// A type whose values prove that they are genuine.
///
/// # Safety
///
/// It starts with a `usize`, which equals [`seal`](Self::seal) only in a value that is whole.
pub(crate) unsafe trait Sealed: Sized {
    /// Tells this type from the others.
    const KIND: usize;

    /// The first word of a value at `place`. A copy elsewhere does not pass.
    #[inline(always)]
    fn seal(place: *const Self) -> usize {
        place.addr() ^ Self::KIND
    }

    /// The value behind a handle.
    ///
    /// # Safety
    ///
    /// `handle` is null or misaligned, or its first word can be read.
    #[inline(always)]
    unsafe fn open(handle: *const Self) -> Result<&'static Self> {
        let pointer = checked(handle)?;
        // SAFETY: the first word can be read, and if it is the seal, it starts a whole value.
        unsafe {
            if pointer.cast::<usize>().read() != Self::seal(handle) {
                return Err(Code::BAD_ARGUMENT);
            }
            Ok(pointer.as_ref())
        }
    }
}

/// A struct that later versions may lengthen.
///
/// # Safety
///
/// It is `repr(C)`, starts with its size as a `usize`, and any bytes from C are valid for it.
pub(crate) unsafe trait Growing: Sized {
    /// Its size in the first header that had it.
    const FIRST_SIZE: usize = size_of::<Self>();

    /// Reads the caller's struct. One from a newer header must leave the newer members zero, and
    /// the members that an older header lacks are taken as zero. An older one has any whole number
    /// of words from [`FIRST_SIZE`](Self::FIRST_SIZE) up.
    ///
    /// # Safety
    ///
    /// `from` is null, or leads to as many bytes as its first word says.
    unsafe fn read(from: *const Self) -> Result<Self> {
        // SAFETY: an older struct is a shorter one, and zeros are valid for the rest. Otherwise
        // `newer` has found it at least as long as ours.
        unsafe {
            let size = checked(from)?.cast::<usize>().read();
            let is_shorter = (Self::FIRST_SIZE..size_of::<Self>()).contains(&size);
            if is_shorter && size.is_multiple_of(size_of::<usize>()) {
                let mut ours = MaybeUninit::<Self>::zeroed();
                (ours.as_mut_ptr().cast::<u8>()).copy_from_nonoverlapping(from.cast(), size);
                return Ok(ours.assume_init());
            }
            let newer = newer(from)?.as_ref();
            let understood = newer.iter().all(|&byte| byte == 0);
            understood.then(|| from.read()).ok_or(Code::UNSUPPORTED)
        }
    }

    /// As [`read`](Self::read), where null means none.
    unsafe fn read_optional(from: *const Self) -> Result<Option<Self>> {
        // SAFETY: the caller's promise is passed on.
        let read = || unsafe { Self::read(from) };
        (!from.is_null()).then(read).transpose()
    }

    /// Fills in the caller's struct but for its size. Members of a newer header become zero.
    ///
    /// # Safety
    ///
    /// As for [`read`](Self::read), and the bytes can be written.
    unsafe fn write(self, to: *mut Self) -> Result {
        // SAFETY: `newer` has found the struct at least as long as ours.
        unsafe {
            let newer = newer(to)?;
            newer.cast::<u8>().write_bytes(0, newer.len());
            to.write(self);
            to.cast::<usize>().write(size_of::<Self>() + newer.len());
        }
        Ok(())
    }
}

/// The bytes by which the caller's struct is longer than ours.
unsafe fn newer<T: Growing>(theirs: *const T) -> Result<NonNull<[u8]>> {
    let theirs = checked(theirs)?;
    // SAFETY: the struct starts with its size, and has that many bytes.
    unsafe {
        let size = theirs.cast::<usize>().read();
        if !(size_of::<T>()..=LARGEST_STRUCT).contains(&size) {
            return Err(Code::BAD_ARGUMENT);
        }
        let (first, len) = (theirs.add(1).cast(), size - size_of::<T>());
        Ok(NonNull::slice_from_raw_parts(first, len))
    }
}

/// The caller's array, which may be null if it is empty.
///
/// # Safety
///
/// `first` is null, or leads to `count` values that nobody changes during `'a`.
pub(crate) unsafe fn array<'a, T>(first: *const T, count: usize) -> Result<&'a [T]> {
    // SAFETY: the caller vouches for the values.
    Ok(unsafe { span(first, count)?.as_ref() })
}

/// Room for `count` results, which may be null if that is none.
///
/// # Safety
///
/// `first` is null, or leads to room for `count` values that nobody else uses during `'a`.
pub(crate) unsafe fn output<'a, T>(
    first: *mut T,
    count: usize,
) -> Result<&'a mut [MaybeUninit<T>]> {
    let first = span(first, count)?.cast().as_ptr();
    // SAFETY: the caller vouches for the room.
    Ok(unsafe { slice::from_raw_parts_mut(first, count) })
}

/// Stores what `call` gives at `out`. Without a place for it, `call` is not made.
///
/// # Safety
///
/// `out` is null or can be written.
#[inline(always)]
pub(crate) unsafe fn deliver<T>(out: *mut T, call: impl FnOnce() -> Result<T>) -> Result {
    let out = checked(out)?;
    let value = call()?;
    // SAFETY: the caller vouches for the place.
    unsafe { out.write(value) };
    Ok(())
}

/// As [`deliver`], where null means that the caller does not want the value.
pub(crate) unsafe fn deliver_optional<T>(out: *mut T, call: impl FnOnce() -> Result<T>) -> Result {
    if out.is_null() {
        return call().map(drop);
    }
    // SAFETY: the caller's promise is passed on.
    unsafe { deliver(out, call) }
}

fn span<T>(first: *const T, count: usize) -> Result<NonNull<[T]>> {
    let Some(last) = count.saturating_mul(size_of::<T>()).checked_sub(1) else {
        return Ok(NonNull::slice_from_raw_parts(NonNull::dangling(), 0));
    };
    if last >= isize::MAX as usize || first.addr().checked_add(last).is_none() {
        return Err(Code::BAD_ARGUMENT);
    }
    Ok(NonNull::slice_from_raw_parts(checked(first)?, count))
}

/// The sum of some sizes.
pub(crate) fn total<const N: usize>(parts: [usize; N]) -> Result<usize> {
    let sum = parts.into_iter().try_fold(0, usize::checked_add);
    sum.ok_or(Code::LIMIT)
}

/// Lent bytes, which are handed out from the front.
pub(crate) struct Room(&'static mut [MaybeUninit<u8>]);

impl Room {
    pub(crate) const TOO_SMALL: Code = Code(PAGEMATE_E_METADATA_TOO_SMALL);

    /// The first `needed` of the `lent` bytes at `first`.
    ///
    /// # Safety
    ///
    /// `first` is null, or leads to `lent` bytes that are the allocator's from now on.
    pub(crate) unsafe fn new(first: *mut c_void, lent: usize, needed: usize) -> Result<Self> {
        if lent < needed {
            return Err(Self::TOO_SMALL);
        }
        // SAFETY: the caller lends these bytes and more.
        unsafe { output(first.cast(), needed).map(Self) }
    }

    /// The bytes that [`put`](Self::put) takes at most.
    pub(crate) const fn bytes_for<T>() -> usize {
        size_of::<T>() + align_of::<T>() - 1
    }

    pub(crate) fn take(&mut self, bytes: usize) -> Result<&'static mut [MaybeUninit<u8>]> {
        let parts = mem::take(&mut self.0).split_at_mut_checked(bytes);
        let taken;
        (taken, self.0) = parts.ok_or(Self::TOO_SMALL)?;
        Ok(taken)
    }

    /// Moves `value` in. It is never dropped.
    #[inline(always)]
    pub(crate) fn put<T>(&mut self, value: T) -> Result<&'static mut T> {
        Ok(self.place()?.write(value))
    }

    /// A place for a value that is yet to be made.
    pub(crate) fn place<T>(&mut self) -> Result<&'static mut MaybeUninit<T>> {
        self.take(self.0.as_ptr().addr().wrapping_neg() % align_of::<T>())?;
        let place = self.take(size_of::<T>())?.as_mut_ptr();
        // SAFETY: the place has the size and the alignment of a `T`, and is handed out only here.
        Ok(unsafe { &mut *place.cast() })
    }
}

/// The pointer that C wants back in its callbacks.
#[derive(Clone, Copy)]
pub(crate) struct Context(*mut c_void);

// SAFETY: only C looks behind it, and C has been told that any CPU may run its callbacks.
unsafe impl Sync for Context {}

impl Context {
    pub(crate) fn new(pointer: *mut c_void) -> Self {
        Self(pointer)
    }

    pub(crate) fn get(self) -> *mut c_void {
        self.0
    }
}
