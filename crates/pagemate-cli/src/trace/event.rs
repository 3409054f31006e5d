//! The fields of the `kmem` tracepoints.

use std::fmt;

use super::gfp::{Gfp, GfpReader};
use super::scan::{decimal, hexadecimal, number, word_length};

/// The highest order that any engine can serve.
const ORDER_LIMIT: u64 = 18;
/// Frame numbers of 4 KiB pages in a 64-bit address space are below this.
const FRAME_LIMIT: u64 = 1 << 52;
/// What `kmalloc(0)` returns.
const ZERO_SIZE_POINTER: u64 = 0x10;
/// What a failed allocation records as its frame, in 32 bits.
const NARROW_FAILURE: u64 = u32::MAX as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Event {
    pub(super) cpu: u16,
    pub(super) what: Happening,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Happening {
    Page(PageEvent),
    Object(ObjectEvent),
    /// An allocation that failed or was of no bytes, or a free of null.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PageEvent {
    pub(super) pfn: u64,
    pub(super) order: u32,
    /// The flags of an allocation; `None` for a free.
    pub(super) gfp: Option<Gfp>,
    /// Whether `page=` is just `pfn` past the start of an array, and `pfn` may be in bytes.
    pub(super) is_offset: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ObjectEvent {
    Alloc { pointer: u64, bytes: u64 },
    Free { pointer: u64 },
}

/// Why a line could not be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Defect {
    NoEvent,
    CutOff,
    HiddenPointer,
    NoFields,
    Field(&'static str),
    OrderTooHigh,
}

impl fmt::Display for Defect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoEvent => f.write_str("not a trace event"),
            Self::CutOff => f.write_str("cut off at the end of the input"),
            Self::HiddenPointer => f.write_str(
                "the pointer is hidden, so it cannot be paired; boot with `no_hash_pointers`",
            ),
            Self::NoFields => f.write_str(
                "the event is printed without its fields; `perf script` needs `trace` among its -F",
            ),
            Self::Field(key) => write!(f, "`{key}=` is missing or malformed"),
            Self::OrderTooHigh => write!(f, "the order is above the limit of {ORDER_LIMIT}"),
        }
    }
}

/// The events that are replayed. The others repeat these, or show traffic inside the allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    PageAlloc,
    PageFree,
    /// A free before Linux 3.3, which may be traced twice.
    OldPageFree,
    ObjectAlloc,
    ObjectFree,
}

impl Kind {
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        match name {
            b"mm_page_alloc" => Some(Self::PageAlloc),
            b"mm_page_free" => Some(Self::PageFree),
            b"mm_page_free_direct" | b"mm_pagevec_free" => Some(Self::OldPageFree),
            b"kmalloc" | b"kmalloc_node" | b"kmem_cache_alloc" | b"kmem_cache_alloc_node" => {
                Some(Self::ObjectAlloc)
            }
            b"kfree" | b"kmem_cache_free" => Some(Self::ObjectFree),
            // LTTng joins the subsystem to the name.
            _ => Self::named(name.strip_prefix(b"kmem_").filter(|_| name.len() < 32)?),
        }
    }

    /// The kind that has the fields in `text`, if any that is replayed does.
    pub(super) fn with_fields(text: &[u8]) -> Option<Self> {
        let fields = Fields::new(text);
        let has = |key: &str| memchr::memmem::find(text, key.as_bytes()).is_some();
        if fields.pointer.is_some() {
            Some(
                fields
                    .bytes_req
                    .map_or(Self::ObjectFree, |_| Self::ObjectAlloc),
            )
        } else if fields.gfp_flags.is_some() {
            Some(Self::PageAlloc)
        } else {
            let is_free = fields.order.is_some() && fields.migratetype.is_none() && !has("cold=");
            is_free.then_some(Self::PageFree)
        }
    }

    /// Reads the fields of an event of this kind.
    pub(super) fn parse(self, text: &[u8], flags: &mut GfpReader) -> Result<Happening, Defect> {
        let fields = Fields::new(text);
        match self {
            _ if text.is_empty() => Err(Defect::NoFields),
            Self::PageAlloc | Self::PageFree | Self::OldPageFree => {
                fields.page(self == Self::PageAlloc, flags)
            }
            Self::ObjectAlloc | Self::ObjectFree => fields.object(self == Self::ObjectAlloc),
        }
    }

    /// Whether `text`, which parses but had no line ending, shows signs of being cut off.
    pub(super) fn is_cut_off(self, text: &[u8]) -> bool {
        let fields = Fields::new(text);
        match self {
            Self::PageAlloc | Self::ObjectAlloc => !fields.gfp_flags.is_some_and(Gfp::is_whole),
            // Without `0x`, the kernel pads a pointer to its full width.
            Self::ObjectFree => fields.pointer.is_some_and(|pointer| {
                let bare = pointer.iter().all(u8::is_ascii_hexdigit);
                bare && text.ends_with(pointer) && !matches!(pointer.len(), 8 | 16)
            }),
            Self::PageFree | Self::OldPageFree => false,
        }
    }
}

/// The values of the fields that matter, found by key.
#[derive(Default)]
struct Fields<'l> {
    page: Option<&'l [u8]>,
    pfn: Option<&'l [u8]>,
    order: Option<&'l [u8]>,
    migratetype: Option<&'l [u8]>,
    gfp_flags: Option<&'l [u8]>,
    pointer: Option<&'l [u8]>,
    bytes_req: Option<&'l [u8]>,
}

/// The kernel's array of page descriptors lies at a round address in the upper half.
fn is_array_start(address: u64) -> bool {
    address >> 63 == 1 && address.trailing_zeros() >= 32
}

impl<'l> Fields<'l> {
    #[inline(always)]
    fn new(mut text: &'l [u8]) -> Self {
        let mut fields = Self::default();
        let mut ignored = None;
        loop {
            let word = text.trim_ascii_start();
            let (field, value) = if word.is_empty() {
                return fields;
            } else if let Some(value) = word.strip_prefix(b"page=") {
                (&mut fields.page, value)
            } else if let Some(value) = word.strip_prefix(b"pfn=") {
                (&mut fields.pfn, value)
            } else if let Some(value) = word.strip_prefix(b"order=") {
                (&mut fields.order, value)
            } else if let Some(value) = word.strip_prefix(b"migratetype=") {
                (&mut fields.migratetype, value)
            } else if let Some(value) = word.strip_prefix(b"gfp_flags=") {
                (&mut fields.gfp_flags, value)
            } else if let Some(value) = word.strip_prefix(b"bytes_req=") {
                (&mut fields.bytes_req, value)
            } else if let Some(value) = word.strip_prefix(b"ptr=") {
                // An old kernel pads `(null)` with blanks after the `=`.
                (&mut fields.pointer, value.trim_ascii_start())
            } else {
                (&mut ignored, word)
            };
            let (value, rest) = value.split_at(word_length(value));
            *field = Some(value);
            text = rest.get(1..).unwrap_or_default();
        }
    }

    fn page(&self, allocated: bool, flags: &mut GfpReader) -> Result<Happening, Defect> {
        let failure = || (self.pfn? == b"-1").then_some(u64::MAX);
        let pfn = self.pfn.and_then(number).or_else(failure);
        let pfn = pfn.ok_or(Defect::Field("pfn"))?;
        let order = self.order.and_then(number).ok_or(Defect::Field("order"))?;
        let page = || self.page.and_then(hexadecimal).unwrap_or(0);
        // The tracepoint stores -1 for a failure, and prints it as 0 beside a null page.
        if allocated && (pfn == u64::MAX || matches!(pfn, 0 | NARROW_FAILURE) && page() == 0) {
            return Ok(Happening::Nothing);
        }
        if pfn >= FRAME_LIMIT {
            return Err(Defect::Field("pfn"));
        }
        if order > ORDER_LIMIT {
            return Err(Defect::OrderTooHigh);
        }
        let mut gfp = || flags.read(self.gfp_flags, self.migratetype.and_then(number));
        let gfp = allocated.then(|| gfp().ok_or(Defect::Field("gfp_flags")));
        Ok(Happening::Page(PageEvent {
            pfn,
            order: order as u32,
            gfp: gfp.transpose()?,
            is_offset: pfn.is_multiple_of(8) && page().checked_sub(pfn).is_some_and(is_array_start),
        }))
    }

    fn object(&self, allocated: bool) -> Result<Happening, Defect> {
        let pointer = match self.pointer {
            Some(b"(nil)" | b"(null)") => 0,
            Some(b"(____ptrval____)" | b"(ptrval)") => return Err(Defect::HiddenPointer),
            pointer => (pointer.and_then(|it| hexadecimal(it).or_else(|| decimal(it))))
                .ok_or(Defect::Field("ptr"))?,
        };
        if !allocated {
            return Ok(match pointer {
                0 | ZERO_SIZE_POINTER => Happening::Nothing,
                _ => Happening::Object(ObjectEvent::Free { pointer }),
            });
        }
        let bytes = self.bytes_req.and_then(number);
        Ok(match bytes.ok_or(Defect::Field("bytes_req"))? {
            bytes if bytes == 0 || pointer == 0 => Happening::Nothing,
            bytes => Happening::Object(ObjectEvent::Alloc { pointer, bytes }),
        })
    }
}
