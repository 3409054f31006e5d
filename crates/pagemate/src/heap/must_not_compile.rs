//! Safe programs that would be unsound, and that the compiler must therefore refuse.
//!
//! A region that is lent for less time than the heap lives:
//!
//! ```compile_fail,E0597
//! # use pagemate::{Memory, heap::*, platform::Threads};
//! fn lend<'a>(heap: &Heap<'a, Memory<'a, Threads>>) {
//!     let mut region = [core::mem::MaybeUninit::uninit(); 1 << 16];
//!     let _ = heap.add_region(&mut region);
//! }
//! ```
//!
//! An object that outlives its cache:
//!
//! ```compile_fail,E0505
//! # use pagemate::heap::*;
//! fn outlive<S: PageSource>(cache: Cache<u8, S>) {
//!     let _object = cache.alloc(1);
//!     drop(cache);
//! }
//! ```
//!
//! A cache that outlives what its constructor borrows:
//!
//! ```compile_fail,E0515
//! # use pagemate::heap::*;
//! fn borrow<'h, S: PageSource>(heap: &'h Heap<'h, S>) -> Pool<'h, u8, S> {
//!     let value = 1;
//!     let borrowed = &value;
//!     Pool::new(heap, "pool", move || *borrowed).unwrap()
//! }
//! ```
//!
//! A short-lived reference, left in a pool for its next holder:
//!
//! ```compile_fail
//! # use pagemate::heap::*;
//! fn leave<'c, 's, S: PageSource>(it: Object<'c, &'static u8, S>) -> Object<'c, &'s u8, S> {
//!     it
//! }
//! ```
//!
//! A value that must stay on its thread, sent as an object or handed on by a pool:
//!
//! ```compile_fail,E0277
//! # use pagemate::heap::*;
//! fn send<S: PageSource>(object: Object<std::rc::Rc<u8>, S>) -> impl Send {
//!     object
//! }
//! ```
//!
//! ```compile_fail,E0277
//! # use pagemate::heap::*;
//! fn share<S: PageSource>(heap: &Heap<S>, cell: &core::cell::Cell<u8>) {
//!     let _ = Pool::<Option<&core::cell::Cell<u8>>, S>::new(heap, "pool", || None);
//! }
//! ```
