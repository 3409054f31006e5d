//! The allocator as C sees it: a name, which hooks can take before `handle` says what lies behind.

/// A page allocator, and as a rule a heap over it. It lives in its own metadata and needs no
/// clean-up: once nobody uses it, all its memory is yours again.
#[derive(Debug)]
pub struct Pagemate {
    _opaque: (),
}
