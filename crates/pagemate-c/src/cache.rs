//! Named caches of objects.

use core::alloc::Layout;
use core::cell::Cell;
use core::ffi::{c_char, c_int, c_uint, c_void};
use core::ptr::{self, NonNull};

use crate::error::{Code, PAGEMATE_E_EXHAUSTED, PAGEMATE_E_TOO_LARGE, Result, status};
use crate::foreign::{Context, Growing, Sealed, checked, deliver};
use crate::handle::{Allocator, Pagemate};
use crate::objects::{CacheId, Objects};
use crate::request::{Flags, PAGEMATE_DEBUG, PAGEMATE_RECLAIMABLE};

/// The characters of a name that reports show.
const NAME_LIMIT: usize = 39;
/// What `malloc` promises.
const USUAL_ALIGN: usize = 16;

/// A named cache of objects of one size: Linux's kmem_cache.
#[derive(Debug)]
pub struct Cache {
    _opaque: (),
}

/// What a pointer to [`Cache`] leads to. It is an object of its heap.
#[repr(C)]
struct Named {
    seal: Cell<usize>,
    heap: &'static dyn Objects,
    id: CacheId,
}

// SAFETY: the seal comes first, is written with the rest, and is broken when the cache goes.
unsafe impl Sealed for Named {
    const KIND: usize = 0x736c_6162;
}

/// The description of a cache.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct CacheSettings {
    /// sizeof(pagemate_cache_settings).
    pub struct_size: usize,
    /// Its name in slabinfo, of which 39 characters are copied.
    pub name: *const c_char,
    /// The bytes of an object, at most 64 pages.
    pub size: usize,
    /// A power of two. Default: the largest one up to 16 that divides the size.
    pub align: usize,
    /// Runs on each object once, when its slab is made, so free each in its constructed state. It
    /// may use the heap, but not this cache. Default: none.
    pub constructor: Option<unsafe extern "C" fn(context: *mut c_void, object: *mut c_void)>,
    /// The constructor's first argument.
    pub context: *mut c_void,
    /// PAGEMATE_DEBUG, PAGEMATE_RECLAIMABLE, and a zone.
    pub flags: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and holds numbers and pointers that may be null.
unsafe impl Growing for CacheSettings {}

/// The figures of one cache.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct CacheInfo {
    /// sizeof(pagemate_cache_info).
    pub struct_size: usize,
    /// The bytes of an object that its holder may use.
    pub object_size: usize,
    /// The bytes that an object takes in its slab.
    pub slot_size: usize,
    /// The objects that are allocated.
    pub live_objects: usize,
    /// The free objects that wait outside their slabs, for a CPU to use them.
    pub cached_objects: usize,
    /// The slots of all slabs.
    pub slots: usize,
    /// All slabs.
    pub slabs: usize,
    /// The slabs with every slot free.
    pub empty_slabs: usize,
    /// The pages of all slabs.
    pub pages: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and holds numbers.
unsafe impl Growing for CacheInfo {}

/// Makes a cache, and stores it in `cache`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_cache_new(
    pm: *mut Pagemate,
    settings: *const CacheSettings,
    cache: *mut *mut Cache,
) -> c_int {
    // SAFETY: the caller vouches for every pointer.
    status(|| unsafe {
        let (pm, settings) = (Allocator::of(pm)?, CacheSettings::read(settings)?);
        deliver(cache, || create(pm.heap()?, &settings))
    })
}

unsafe fn create(heap: &'static dyn Objects, given: &CacheSettings) -> Result<*mut Cache> {
    let mut buffer = [0; NAME_LIMIT];
    // SAFETY: the caller vouches for the name.
    let name = unsafe { read_name(given.name, &mut buffer)? };
    let mut flags = Flags(given.flags.try_into().map_err(|_| Code::BAD_ARGUMENT)?);
    let mut settings = pagemate::heap::CacheSettings::named(name).debug(flags.take(PAGEMATE_DEBUG));
    if flags.take(PAGEMATE_RECLAIMABLE) {
        settings = settings.reclaimable();
    }
    if let Some(kind) = flags.zone() {
        settings = settings.highest_zone(kind);
    }
    flags.finish()?;
    let align = match given.align {
        0 => 1 << (given.size | USUAL_ALIGN).trailing_zeros(),
        align if align.is_power_of_two() => align,
        _ => return Err(Code::BAD_ARGUMENT),
    };
    let layout = Layout::from_size_align(given.size, align);
    let layout = layout.map_err(|_| Code(PAGEMATE_E_TOO_LARGE))?;
    let context = Context::new(given.context);
    let constructor = given.constructor.map(|run| (run, context));
    // SAFETY: the caller vouches for the constructor. The cache is nobody else's yet, and the
    // object is new, and as large and as aligned as a `Named`.
    unsafe {
        let id = heap.cache_new(settings, layout, constructor)?;
        let place = heap.malloc(size_of::<Named>()).cast::<Named>();
        if place.is_null() {
            return heap.cache_destroy(id).and(Err(Code(PAGEMATE_E_EXHAUSTED)));
        }
        let seal = Cell::new(Named::seal(place));
        place.write(Named { seal, heap, id });
        Ok(place.cast())
    }
}

/// Copies as much of a C string as `buffer` holds, with `_` in place of all but ASCII.
unsafe fn read_name(name: *const c_char, buffer: &mut [u8]) -> Result<&str> {
    let name = checked(name.cast::<u8>())?;
    // SAFETY: no byte is read beyond the string's end.
    let bytes = (0..).map(|index| unsafe { name.add(index).read() });
    let mut len = 0;
    for (to, byte) in buffer.iter_mut().zip(bytes.take_while(|&byte| byte != 0)) {
        *to = if byte.is_ascii() { byte } else { b'_' };
        len += 1;
    }
    str::from_utf8(&buffer[..len]).map_err(|_| Code::BAD_ARGUMENT)
}

/// Allocates an object: on each CPU, the one freed last. `flags`: an urgency, and restrictions.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_cache_alloc(cache: *mut Cache, flags: c_uint) -> *mut c_void {
    // SAFETY: the caller vouches for the handle, and a sealed cache is live.
    unsafe {
        match Named::open(cache.cast()) {
            Ok(named) => named.heap.cache_alloc(named.id, Flags(flags)),
            Err(_) => ptr::null_mut(),
        }
    }
}

/// As pagemate_free, and also refuses an object of another cache.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_cache_free(cache: *mut Cache, object: *mut c_void) -> c_int {
    // SAFETY: the caller vouches for the handle and gives up the object; a sealed cache is live.
    unsafe {
        match (Named::open(cache.cast()), NonNull::new(object.cast())) {
            (Err(Code(code)), _) => code,
            (Ok(named), Some(object)) => named.heap.cache_free(named.id, object),
            (Ok(_), None) => 0,
        }
    }
}

/// As pagemate_shrink for this cache alone. Returns the number of pages that went back.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_cache_shrink(cache: *mut Cache) -> usize {
    // SAFETY: the caller vouches for the handle, and a sealed cache is live.
    unsafe { Named::open(cache.cast()).map_or(0, |named| named.heap.cache_shrink(named.id)) }
}

/// Fills in `info`, whose struct_size the caller has set.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_get_cache_info(
    cache: *const Cache,
    info: *mut CacheInfo,
) -> c_int {
    // SAFETY: the caller vouches for both pointers, and a sealed cache is live.
    status(|| unsafe {
        let named = Named::open(cache.cast())?;
        let found = named.heap.cache_info(named.id);
        let figures = CacheInfo {
            struct_size: 0,
            object_size: found.object_size,
            slot_size: found.slot_size,
            live_objects: found.live_objects,
            cached_objects: found.cached_objects,
            slots: found.slots,
            slabs: found.slabs,
            empty_slabs: found.empty_slabs,
            pages: found.pages,
        };
        figures.write(info)
    })
}

/// Destroys a cache and gives back its pages; PAGEMATE_E_BUSY while it has live objects. No other
/// call on `cache` may run meanwhile.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_cache_destroy(cache: *mut Cache) -> c_int {
    // SAFETY: the caller vouches for the handle, which is an object of the heap, and is its last
    // user.
    status(|| unsafe {
        let named = Named::open(cache.cast())?;
        let heap = named.heap;
        heap.cache_destroy(named.id)?;
        named.seal.set(0);
        heap.free(checked(cache.cast())?);
        Ok(())
    })
}
