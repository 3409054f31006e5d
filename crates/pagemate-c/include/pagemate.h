/*
 * pagemate: a physical memory manager. The manual is docs/c.md.
 * SPDX-License-Identifier: MIT OR Apache-2.0
 *
 * - A function that returns int gives 0, or a negative PAGEMATE_E_ code. One that returns a
 *   pointer gives NULL when it fails, and one that returns a count gives 0.
 * - A handle may be NULL or point to something else: the call then fails. Every other pointer is
 *   NULL, or leads to as many valid bytes as the call is told.
 * - A struct whose first member is `struct_size` can grow. Zero it, set that member to its sizeof,
 *   and fill in what you need: zero always means the default.
 * - Any thread or CPU may make any call at any time, unless the call says otherwise.
 *
 * Generated from the Rust source: UPDATE_HEADER=1 cargo test -p pagemate-c --test header
 */

#ifndef PAGEMATE_H
#define PAGEMATE_H


/* A kernel that has its own size_t, uint8_t, uint32_t and uint64_t defines this. */
#ifndef PAGEMATE_NO_STD_HEADERS
#include <stddef.h>
#include <stdint.h>
#endif

/**
 * A handle or pointer is null or foreign, or a number or flag has no meaning.
 */
#define PAGEMATE_E_BAD_ARGUMENT -1

/**
 * Out of memory: too few frames are free where the request may look.
 */
#define PAGEMATE_E_EXHAUSTED -2

/**
 * Out of memory: enough frames are free, but they do not lie together.
 */
#define PAGEMATE_E_FRAGMENTED -3

/**
 * Out of memory: the free frames are reserved for more urgent callers.
 */
#define PAGEMATE_E_WATERMARK -4

/**
 * A request or a range of nothing.
 */
#define PAGEMATE_E_ZERO_SIZE -5

/**
 * The size or the alignment exceeds what can ever be served.
 */
#define PAGEMATE_E_TOO_LARGE -6

/**
 * A fixed address contradicts the alignment of the request.
 */
#define PAGEMATE_E_MISALIGNED -7

/**
 * A frame at the fixed address is in use, or is not managed.
 */
#define PAGEMATE_E_OCCUPIED -8

/**
 * The page or object is free already.
 */
#define PAGEMATE_E_DOUBLE_FREE -9

/**
 * The page is not managed, or the object is not the heap's.
 */
#define PAGEMATE_E_WILD_FREE -10

/**
 * The address lies inside an allocation, and is not its start.
 */
#define PAGEMATE_E_INTERIOR_FREE -11

/**
 * The count is not that of the allocation.
 */
#define PAGEMATE_E_WRONG_SIZE -12

/**
 * The page belongs to the heap.
 */
#define PAGEMATE_E_HELD_BY_HEAP -13

/**
 * The object does not belong to the cache that it was given to.
 */
#define PAGEMATE_E_WRONG_CACHE -14

/**
 * The bytes just before or after the object were overwritten.
 */
#define PAGEMATE_E_RED_ZONE -15

/**
 * The object was written to while it was free.
 */
#define PAGEMATE_E_USE_AFTER_FREE -16

/**
 * A frame to be added is managed already.
 */
#define PAGEMATE_E_ALREADY_MANAGED -17

/**
 * A frame lies outside managed memory.
 */
#define PAGEMATE_E_NOT_MANAGED -18

/**
 * A frame to be added lies in a pageblock of another zone or node.
 */
#define PAGEMATE_E_FOREIGN_PAGEBLOCK -19

/**
 * A frame is in the way: it is not movable, or its owner refused to move it.
 */
#define PAGEMATE_E_IMMOVABLE -20

/**
 * Another task is at work on the same pageblock; a call that must not wait found a lock held; or
 * the cache has live objects.
 */
#define PAGEMATE_E_BUSY -21

/**
 * The allocator was not set up with this node.
 */
#define PAGEMATE_E_NO_SUCH_NODE -22

/**
 * Too few bytes were lent for metadata.
 */
#define PAGEMATE_E_METADATA_TOO_SMALL -23

/**
 * A setting contradicts itself or another one.
 */
#define PAGEMATE_E_BAD_SETTING -24

/**
 * Past a limit: 1,024 CPUs, 64 nodes, 65,535 tasks in hooks, 16 TiB a zone, or order 18.
 */
#define PAGEMATE_E_LIMIT -25

/**
 * This engine, an allocator without a heap, or this version cannot do that.
 */
#define PAGEMATE_E_UNSUPPORTED -26

/**
 * The allocator's metadata is damaged.
 */
#define PAGEMATE_E_BROKEN -27

/**
 * Migrate type: the owner can move it, through the move_frames hook. Default: unmovable.
 */
#define PAGEMATE_MOVABLE 1

/**
 * Migrate type: it cannot move, but is freed under pressure.
 */
#define PAGEMATE_RECLAIMABLE 2

/**
 * Highest zone: within reach of the oldest devices. Default: Normal, or Movable if movable.
 */
#define PAGEMATE_ZONE_DMA 16

/**
 * Highest zone: within reach of devices with 32-bit addresses.
 */
#define PAGEMATE_ZONE_DMA32 32

/**
 * Highest zone: ordinary memory.
 */
#define PAGEMATE_ZONE_NORMAL 64

/**
 * Highest zone: memory that the kernel does not keep mapped.
 */
#define PAGEMATE_ZONE_HIGHMEM 128

/**
 * Highest zone: memory for movable allocations only.
 */
#define PAGEMATE_ZONE_MOVABLE 256

/**
 * Urgency: never blocks in a hook. Default: may block, and stops at the min watermark.
 */
#define PAGEMATE_NO_WAIT 4096

/**
 * Urgency: may block, and dips to half of min.
 */
#define PAGEMATE_HIGH 8192

/**
 * Urgency: never blocks, and dips to three eighths of min. For interrupt handlers.
 */
#define PAGEMATE_ATOMIC 16384

/**
 * Urgency: a task that is dying to give memory back. Never blocks, and dips to half of min.
 */
#define PAGEMATE_OOM_VICTIM 32768

/**
 * Urgency: the reclaimer itself. Never blocks, and ignores the watermarks.
 */
#define PAGEMATE_RECLAIMER 65536

/**
 * Fills the memory with zeros. For the calls that return a pointer.
 */
#define PAGEMATE_ZEROED 1048576

/**
 * Any run of frames will do: a power of two need not be aligned to itself.
 */
#define PAGEMATE_CONTIGUOUS 2097152

/**
 * In a pagemate_request: wholly below `frame`.
 */
#define PAGEMATE_BELOW 4194304

/**
 * In a pagemate_request: starting exactly at `frame`.
 */
#define PAGEMATE_AT 8388608

/**
 * In a pagemate_request: from `node` if possible, and otherwise from the nodes nearest to it.
 */
#define PAGEMATE_PREFER 16777216

/**
 * For a cache or a whole heap: red zones, poison, and every double free caught.
 */
#define PAGEMATE_DEBUG 33554432

/**
 * Restriction: the caller holds a lock of the file system, so the hooks must keep out of that.
 */
#define PAGEMATE_NO_FS 512

/**
 * Restriction: the hooks must start no I/O either.
 */
#define PAGEMATE_NO_IO 1024

/**
 * Restriction: one cheap try at compaction and reclaim, and no call of out_of_memory.
 */
#define PAGEMATE_NO_RETRY 131072

/**
 * Restriction: only what can be spared at once. It never blocks, disturbs no other CPU, and
 * counts as no failure. For a caller that has another way to go on.
 */
#define PAGEMATE_OPPORTUNISTIC 262144

/**
 * Engine: the buddy allocator with Linux's policies and per-CPU caches. The default.
 */
#define PAGEMATE_ENGINE_ZONES 0

/**
 * Engine: the textbook buddy system with a free list for each order.
 */
#define PAGEMATE_ENGINE_LIST 1

/**
 * Engine: the textbook buddy system over a binary tree.
 */
#define PAGEMATE_ENGINE_TREE 2

/**
 * Engine: the first free run that is long enough.
 */
#define PAGEMATE_ENGINE_FIRST_FIT 3

/**
 * Engine: the shortest free run that is long enough.
 */
#define PAGEMATE_ENGINE_BEST_FIT 4

/**
 * Engine: Linux's own algorithm for one zone, as a textbook engine with migrate types and CPUs.
 */
#define PAGEMATE_ENGINE_LINUX 5

/**
 * In a pagemate_config: frames only, so the memory need not be mapped. See pagemate_heap_build.
 */
#define PAGEMATE_NO_HEAP 67108864

/**
 * Cause of a shortage: a request is waiting at the min watermark.
 */
#define PAGEMATE_CAUSE_DIRECT 0

/**
 * Cause of a shortage: the zone is under its high watermark.
 */
#define PAGEMATE_CAUSE_BACKGROUND 1

/**
 * Cause of a shortage: a request would otherwise go to another node.
 */
#define PAGEMATE_CAUSE_NODE_LOCAL 2

/**
 * In a region's `reserved`: the RAM that other entries list there is lent to movable requests only,
 * until pagemate_claim_reusable takes it. The textbook engines leave it alone.
 */
#define PAGEMATE_REUSABLE 256

/**
 * The most pageblocks, of 512 frames each, that one call of pagemate_report_free shows.
 */
#define PAGEMATE_REPORT_PAGEBLOCKS 32

/**
 * Report: free blocks by zone and order. Every engine has it.
 */
#define PAGEMATE_REPORT_BUDDYINFO 0

/**
 * Report: the same by migrate type, and the pageblocks of each type.
 */
#define PAGEMATE_REPORT_PAGETYPEINFO 1

/**
 * Report: each zone's sizes, watermarks, counters and caches.
 */
#define PAGEMATE_REPORT_ZONEINFO 2

/**
 * Report: counters for the whole machine.
 */
#define PAGEMATE_REPORT_VMSTAT 3

/**
 * Report: the fragmentation index by zone and order. Every engine has it.
 */
#define PAGEMATE_REPORT_EXTFRAG 4

/**
 * Report: the unusable free space index by zone and order.
 */
#define PAGEMATE_REPORT_UNUSABLE 5

/**
 * Report: the heap's caches, on every engine.
 */
#define PAGEMATE_REPORT_SLABINFO 6

/**
 * A heap for firmware and early boot. It needs no pages, costs one word for each object, and
 * allocates and frees in constant time under one lock. It needs no clean-up.
 */
typedef struct pagemate_arena pagemate_arena;

/**
 * A named cache of objects of one size: Linux's kmem_cache.
 */
typedef struct pagemate_cache pagemate_cache;

/**
 * A page allocator, and as a rule a heap over it. It lives in its own metadata and needs no
 * clean-up: once nobody uses it, all its memory is yours again.
 */
typedef struct pagemate pagemate;

/**
 * One entry of a memory map. Entries may be unsorted, overlapping and unaligned. A long map is
 * read much faster after pagemate_sort_regions.
 */
typedef struct pagemate_region {
    /**
     * The first physical address.
     */
    uint64_t start;
    /**
     * The first address beyond.
     */
    uint64_t end;
    /**
     * The node of RAM.
     */
    uint32_t node;
    /**
     * 0 for RAM; 1 for addresses that must not be handed out, whatever other entries say; or
     * PAGEMATE_REUSABLE.
     */
    uint32_t reserved;
} pagemate_region;

/**
 * What the host supplies. Any callback may be NULL, but the two for interrupts come together, and
 * so do the three for locks. They run on any CPU, and must not call the allocator.
 */
typedef struct pagemate_platform {
    /**
     * sizeof(pagemate_platform).
     */
    size_t struct_size;
    /**
     * The first argument of every callback.
     */
    void *context;
    /**
     * The running CPU, from 0. Without fence_others, a wrong answer costs speed, never safety.
     * Default: 0.
     */
    size_t (*cpu)(void *context);
    /**
     * A number that tells the running task from all others. Set it if tasks can switch while a
     * hook runs. Default: the thread in a hosted build, and the CPU in a freestanding one.
     */
    size_t (*task)(void *context);
    /**
     * Turns interrupts and preemption off, and returns the old state. Calls nest. Needed if
     * handlers allocate or tasks are preempted.
     */
    size_t (*disable_interrupts)(void *context);
    /**
     * Brings back the state that disable_interrupts returned.
     */
    void (*restore_interrupts)(void *context, size_t saved);
    /**
     * Takes a lock, with interrupts off. Each lock is a word of yours that starts as 0. Several
     * are held at once, and released in reverse order. Default: a spin lock.
     */
    void (*lock)(void *context, size_t *word);
    /**
     * Takes a lock if that needs no wait, and then returns nonzero.
     */
    int (*try_lock)(void *context, size_t *word);
    /**
     * Releases a lock.
     */
    void (*unlock)(void *context, size_t *word);
    /**
     * With this, each CPU uses its caches without a lock. It needs `cpu`, which must then give no
     * two CPUs or tasks the same answer while interrupts are off. It returns nonzero once every
     * other CPU has passed a full memory barrier; or 0 at once where it cannot wait for them, and
     * their caches are then not drained. No lock is held meanwhile.
     */
    int (*fence_others)(void *context);
} pagemate_platform;

/**
 * What the reclaim hook is asked for. Later versions may add members.
 */
typedef struct pagemate_shortage {
    /**
     * The bytes that this version of the library has filled in.
     */
    size_t struct_size;
    /**
     * The frames that would help.
     */
    size_t frames;
    /**
     * The node that is short.
     */
    unsigned int node;
    /**
     * Its zone, as a PAGEMATE_ZONE_ flag.
     */
    unsigned int zone;
    /**
     * A PAGEMATE_CAUSE_ value.
     */
    size_t cause;
    /**
     * What the waiting request forbids: 0, PAGEMATE_NO_FS, or that and PAGEMATE_NO_IO.
     */
    size_t restriction;
} pagemate_shortage;

/**
 * What the host does when memory runs short. Any hook may be NULL. None runs under a lock, and
 * each may allocate and free. All but on_misuse need PAGEMATE_ENGINE_ZONES.
 */
typedef struct pagemate_hooks {
    /**
     * sizeof(pagemate_hooks).
     */
    size_t struct_size;
    /**
     * The first argument of every hook.
     */
    void *context;
    /**
     * A node has fallen to its low watermark: have a thread call pagemate_background_step. It
     * must not block, and is the only one of these four that a caller who cannot block runs.
     */
    void (*wake)(void *context, unsigned int node);
    /**
     * Frees what can be spared, and returns the number of frames. The heap is shrunk before and
     * after. It must heed the shortage's restriction.
     */
    size_t (*reclaim)(void *context, struct pagemate *pm, const struct pagemate_shortage *shortage);
    /**
     * Moves what `count` frames at `from` hold to those at `to`, and returns nonzero: the owner
     * then holds `to`, and the allocator frees `from`. It must return 0 for an allocation that it
     * does not know as exactly that, and may for any other reason.
     */
    int (*move_frames)(void *context, size_t from, size_t count, size_t to);
    /**
     * The last word before a request for `count` frames fails: kill a task, or add memory.
     * Nonzero asks for another try.
     */
    int (*out_of_memory)(void *context, struct pagemate *pm, size_t count);
    /**
     * The heap was given a bad pointer, or found an object damaged.
     */
    void (*on_misuse)(void *context, int code, const void *address);
    /**
     * Nonzero: a request reclaims on its own node before it takes another's memory.
     */
    size_t reclaims_locally;
    /**
     * PAGEMATE_NO_FS if move_frames and out_of_memory keep out of the file system, and
     * PAGEMATE_NO_IO if they do no I/O at all. Default: a request with either flag skips them.
     */
    size_t safe_under;
} pagemate_hooks;

/**
 * Watermarks and reserves. Zero but for its size, it means Linux's defaults.
 */
typedef struct pagemate_reserves {
    /**
     * sizeof(pagemate_reserves).
     */
    size_t struct_size;
    /**
     * The sum of the min watermarks, in KiB. By default it follows the size of memory.
     */
    size_t min_free_kbytes;
    /**
     * The least distance between the watermarks, in ten-thousandths of the zone. Default: 10.
     */
    unsigned int watermark_scale_factor;
    /**
     * For each zone from DMA up: it keeps 1/ratio of the higher zones' size from requests that
     * could use those. Negative: nothing. Defaults: 256, 256, 32, nothing, nothing.
     */
    int lowmem_reserve_ratio[5];
} pagemate_reserves;

/**
 * The description of a machine. Neither it nor what it points to is needed after set-up.
 */
typedef struct pagemate_config {
    /**
     * sizeof(pagemate_config).
     */
    size_t struct_size;
    /**
     * The memory map.
     */
    const struct pagemate_region *regions;
    /**
     * Its entries.
     */
    size_t region_count;
    /**
     * A power of two, in bytes. Default: 4,096.
     */
    size_t page_size;
    /**
     * Physical address p is mapped at p + direct_map, wrapping. A multiple of the page size.
     */
    size_t direct_map;
    /**
     * The CPUs that get caches of their own. If their numbers have gaps, as APIC ids do, give one
     * more than the highest. Default: 1.
     */
    size_t cpus;
    /**
     * Default: the threads of a hosted build; in a freestanding one, spin locks and CPU 0.
     */
    const struct pagemate_platform *platform;
    /**
     * Default: none.
     */
    const struct pagemate_hooks *hooks;
    /**
     * Default: none, so that every frame can be allocated. Needs PAGEMATE_ENGINE_ZONES, as do the
     * four zone limits.
     */
    const struct pagemate_reserves *reserves;
    /**
     * The bytes that the heap will have once memory has been added, by which it picks its sizes.
     */
    size_t expect_bytes;
    /**
     * The number of nodes. Default: as many as the regions and cpu_nodes name.
     */
    size_t nodes;
    /**
     * `nodes` rows of `nodes` distances, as in ACPI's SLIT. Default: all equally far.
     */
    const uint8_t *distances;
    /**
     * The node of each of the `cpus` CPUs. Default: node 0.
     */
    const uint8_t *cpu_nodes;
    /**
     * The frames that a CPU's cache moves at once, a power of two up to 64; 1 means no caches. By
     * default it follows the size of the map.
     */
    size_t cache_batch;
    /**
     * The address where a DMA zone ends. Default: no such zone, and likewise below.
     */
    uint64_t dma_below;
    /**
     * The address where a DMA32 zone ends.
     */
    uint64_t dma32_below;
    /**
     * The address where a HighMem zone starts, and the direct map ends. Needs PAGEMATE_NO_HEAP.
     */
    uint64_t highmem_from;
    /**
     * The address where a Movable zone starts.
     */
    uint64_t movable_from;
    /**
     * The frames of the largest block, a power of two up to 2^18. Default: 1,024; 16,384 for the
     * list; no limit for the tree.
     */
    uint64_t top_frames;
    /**
     * A PAGEMATE_ENGINE_ value.
     */
    unsigned int engine;
    /**
     * PAGEMATE_NO_HEAP, PAGEMATE_DEBUG, and the urgency of the heap's calls that name none.
     */
    unsigned int flags;
    /**
     * The tasks that can be inside the hooks at once, up to 65,535. A further one is served as if
     * it could not block. Default: 16, and 4 for each CPU; raise it if the hooks sleep.
     */
    size_t tasks_in_hooks;
} pagemate_config;

/**
 * A request for consecutive frames.
 */
typedef struct pagemate_request {
    /**
     * sizeof(pagemate_request).
     */
    size_t struct_size;
    /**
     * The number of frames. A power of two up to the top order is aligned to itself.
     */
    size_t count;
    /**
     * Also aligned to this many frames, a power of two.
     */
    size_t align;
    /**
     * The frame that PAGEMATE_AT or PAGEMATE_BELOW means.
     */
    size_t frame;
    /**
     * A bit for each node that may serve it. Default: all.
     */
    uint64_t bind;
    /**
     * The node that PAGEMATE_PREFER means.
     */
    unsigned int node;
    /**
     * At most one migrate type, zone and urgency; restrictions; PAGEMATE_CONTIGUOUS;
     * PAGEMATE_PREFER; and PAGEMATE_AT or PAGEMATE_BELOW.
     */
    unsigned int flags;
    /**
     * The run crosses no multiple of this many frames, a power of two. Default: no such limit.
     */
    size_t boundary;
    /**
     * The lowest frame that it may have. Not with PAGEMATE_AT.
     */
    size_t lowest;
} pagemate_request;

/**
 * The description of a cache.
 */
typedef struct pagemate_cache_settings {
    /**
     * sizeof(pagemate_cache_settings).
     */
    size_t struct_size;
    /**
     * Its name in slabinfo, of which 39 characters are copied.
     */
    const char *name;
    /**
     * The bytes of an object, at most 64 pages.
     */
    size_t size;
    /**
     * A power of two. Default: the largest one up to 16 that divides the size.
     */
    size_t align;
    /**
     * Runs on each object once, when its slab is made, so free each in its constructed state. It
     * may use the heap, but not this cache. Default: none.
     */
    void (*constructor)(void *context, void *object);
    /**
     * The constructor's first argument.
     */
    void *context;
    /**
     * PAGEMATE_DEBUG, PAGEMATE_RECLAIMABLE, and a zone.
     */
    size_t flags;
} pagemate_cache_settings;

/**
 * The figures of one cache.
 */
typedef struct pagemate_cache_info {
    /**
     * sizeof(pagemate_cache_info).
     */
    size_t struct_size;
    /**
     * The bytes of an object that its holder may use.
     */
    size_t object_size;
    /**
     * The bytes that an object takes in its slab.
     */
    size_t slot_size;
    /**
     * The objects that are allocated.
     */
    size_t live_objects;
    /**
     * The free objects that wait outside their slabs, for a CPU to use them.
     */
    size_t cached_objects;
    /**
     * The slots of all slabs.
     */
    size_t slots;
    /**
     * All slabs.
     */
    size_t slabs;
    /**
     * The slabs with every slot free.
     */
    size_t empty_slabs;
    /**
     * The pages of all slabs.
     */
    size_t pages;
} pagemate_cache_info;

/**
 * Consecutive frames.
 */
typedef struct pagemate_extent {
    /**
     * The number of the first.
     */
    size_t first;
    /**
     * How many there are.
     */
    size_t count;
} pagemate_extent;

/**
 * The figures of the page allocator, in frames. A textbook engine has only the first two.
 */
typedef struct pagemate_stats {
    /**
     * sizeof(pagemate_stats).
     */
    size_t struct_size;
    /**
     * Free or allocated.
     */
    size_t managed;
    /**
     * Free, in a zone or in a CPU's cache.
     */
    size_t free;
    /**
     * The free frames that are in a CPU's cache.
     */
    size_t cached;
    /**
     * The most that were ever allocated or cached, summed over the zones.
     */
    size_t peak;
    /**
     * The largest free block in any zone.
     */
    size_t largest_free;
    /**
     * Requests that were sound, and failed.
     */
    uint64_t failures;
    /**
     * Frames that their owners have moved.
     */
    uint64_t moved;
} pagemate_stats;

/**
 * The figures of the heap. The three counts of bytes add up to the bytes of held_pages.
 */
typedef struct pagemate_heap_stats {
    /**
     * sizeof(pagemate_heap_stats).
     */
    size_t struct_size;
    /**
     * The pages of slabs and large objects.
     */
    size_t held_pages;
    /**
     * The most pages that were ever held.
     */
    size_t peak_pages;
    /**
     * The pages of large objects.
     */
    size_t large_pages;
    /**
     * The usable bytes of live objects. Each named cache keeps its own state in two.
     */
    size_t used_bytes;
    /**
     * The usable bytes of free slots.
     */
    size_t free_bytes;
    /**
     * The bytes of slabs that no object can use.
     */
    size_t overhead_bytes;
    /**
     * The allocations that found no memory.
     */
    size_t failures;
    /**
     * The bad pointers and damaged objects that were seen.
     */
    size_t misuses;
} pagemate_heap_stats;

/**
 * One zone, in frames.
 */
typedef struct pagemate_zone_info {
    /**
     * sizeof(pagemate_zone_info).
     */
    size_t struct_size;
    /**
     * Its node.
     */
    unsigned int node;
    /**
     * Its kind, as a PAGEMATE_ZONE_ flag.
     */
    unsigned int kind;
    /**
     * Its first frame.
     */
    size_t start;
    /**
     * From there to its last, holes included.
     */
    size_t spanned;
    /**
     * Its RAM, reserved or not.
     */
    size_t present;
    /**
     * Free or allocated.
     */
    size_t managed;
    /**
     * Free, leaving out what is in the CPUs' caches.
     */
    size_t free;
    /**
     * Where ordinary requests stop.
     */
    size_t min;
    /**
     * Where background work is woken.
     */
    size_t low;
    /**
     * Where background work stops.
     */
    size_t high;
} pagemate_zone_info;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * The name of a code, such as "PAGEMATE_E_DOUBLE_FREE". Never NULL.
 */
const char *pagemate_error_name(int code);

/**
 * A few words on a code, such as "double free". Never NULL.
 */
const char *pagemate_error_text(int code);

/**
 * Sorts a memory map by start, in place. It needs no heap and no recursion.
 */
int pagemate_sort_regions(struct pagemate_region *regions, size_t count);

/**
 * Manages mapped memory in 4 KiB pages, with its metadata at the front. `base` and `length` need
 * no alignment. NULL if too small, and then nothing is written.
 */
struct pagemate *pagemate_create_in(void *base, size_t length);

/**
 * Stores in `bytes` how much metadata pagemate_build needs for `config`, at any alignment.
 */
int pagemate_metadata_bytes(const struct pagemate_config *config, size_t *bytes);

/**
 * Sets an allocator up in `metadata`, which stays lent and lies outside the usable regions, and
 * stores it in `pm`. Every usable frame is free, and none is touched. With a heap they must be
 * mapped by the time it takes them, and neither first nor last in the address space.
 */
int pagemate_build(const struct pagemate_config *config,
                   void *metadata,
                   size_t bytes,
                   struct pagemate **pm);

/**
 * As pagemate_build, for a kernel that has nothing else yet: the metadata takes the lowest usable
 * frames that suit, which must be mapped. With PAGEMATE_ENGINE_ZONES they lie above 16 MiB and
 * above a DMA zone, if the map has such frames.
 */
int pagemate_build_in_place(const struct pagemate_config *config, struct pagemate **pm);

/**
 * Stores in `bytes` how much metadata pagemate_heap_build needs for these regions.
 */
int pagemate_heap_metadata_bytes(const struct pagemate *pm,
                                 const struct pagemate_region *regions,
                                 size_t region_count,
                                 size_t *bytes);

/**
 * Gives a heap to an allocator that was built with PAGEMATE_NO_HEAP, once its memory is mapped.
 * The regions cover all of it that lies below highmem_from. `metadata` stays lent, and may be
 * pages of this allocator. No other call on `pm` may run meanwhile.
 */
int pagemate_heap_build(struct pagemate *pm,
                        const struct pagemate_region *regions,
                        size_t region_count,
                        void *metadata,
                        size_t bytes);

/**
 * Allocates exactly `count` consecutive pages. A power of two up to the top order is aligned to
 * itself. `flags`: 0 for unmovable pages from any zone; or a migrate type, a zone, an urgency,
 * PAGEMATE_CONTIGUOUS and PAGEMATE_ZEROED. Like all calls that deal in pointers, it needs a heap.
 */
void *pagemate_alloc_pages(struct pagemate *pm, size_t count, unsigned int flags);

/**
 * Frees exactly one allocation of pagemate_alloc_pages. A double, wild, interior or wrong-size
 * free is refused, and changes nothing. To free part of one, see pagemate_frames_free_range.
 */
int pagemate_free_pages(struct pagemate *pm, void *first, size_t count);

/**
 * The bytes that pagemate_malloc can still hand out without the help of hooks: those of free slots,
 * and of the pages above the reserves. No one request need get them all. 0 without a heap.
 */
size_t pagemate_free_bytes(const struct pagemate *pm);

/**
 * A size that pagemate_malloc is sure to serve if nobody else calls meanwhile, and that is close to
 * the largest; or 0. It shrinks the heap and looks at all free memory, so it is slow.
 */
size_t pagemate_largest_request(struct pagemate *pm);

/**
 * Allocates `size` bytes, aligned to 16 if they are more than 8, and a power of two below 64 KiB
 * to itself. With 4 KiB pages, 64 KiB and more cost exactly their pages. Size 0 gives NULL.
 */
void *pagemate_malloc(struct pagemate *pm, size_t size);

/**
 * As pagemate_malloc for `count` times `size` bytes, filled with zeros.
 */
void *pagemate_calloc(struct pagemate *pm, size_t count, size_t size);

/**
 * As pagemate_malloc, and also aligned to `align`, a power of two. `size` need be no multiple.
 */
void *pagemate_aligned_alloc(struct pagemate *pm, size_t align, size_t size);

/**
 * As pagemate_aligned_alloc. `flags`: an urgency, restrictions, and PAGEMATE_ZEROED.
 */
void *pagemate_alloc_with(struct pagemate *pm, size_t align, size_t size, unsigned int flags);

/**
 * Makes `object` `size` bytes long, in place if it can. On failure the old block stays valid. A
 * NULL object is allocated anew; size 0 frees the object and gives NULL.
 */
void *pagemate_realloc(struct pagemate *pm, void *object, size_t size);

/**
 * Frees an object of any size or cache; NULL gives 0. A foreign or interior pointer is refused,
 * and so is a second free of a large object, or of the one that this CPU freed last to its cache.
 * To catch every double free, use PAGEMATE_DEBUG or pagemate_verify.
 */
int pagemate_free(struct pagemate *pm, void *object);

/**
 * The bytes of `object` that its owner may use; 0 for what pagemate_free would refuse, or NULL.
 */
size_t pagemate_usable_size(const struct pagemate *pm, const void *object);

/**
 * Makes sure that `object` is live, by searching wherever a free one can be.
 */
int pagemate_verify(const struct pagemate *pm, const void *object);

/**
 * Returns cached objects and empty slabs. It happens by itself before a request fails.
 */
void pagemate_shrink(struct pagemate *pm);

/**
 * Allocates exactly the frames that `request` counts, on any engine, and stores the number of the
 * first. A frame's number is its physical address divided by the page size.
 */
int pagemate_frames_alloc(struct pagemate *pm,
                          const struct pagemate_request *request,
                          size_t *first);

/**
 * Frees the one allocation that starts at `first`. Stores its length in `count`, unless NULL.
 */
int pagemate_frames_free(struct pagemate *pm, size_t first, size_t *count);

/**
 * As pagemate_frames_alloc, for a handler that may have interrupted the allocator, such as that of
 * a non-maskable interrupt. It never waits for a lock, calls no hook and does not shrink the heap.
 * PAGEMATE_E_BUSY means that nothing has changed. Needs PAGEMATE_ENGINE_ZONES.
 */
int pagemate_frames_try_alloc(struct pagemate *pm,
                              const struct pagemate_request *request,
                              size_t *first);

/**
 * As pagemate_frames_free, for the same handlers. After PAGEMATE_E_BUSY the frames are still yours.
 */
int pagemate_frames_try_free(struct pagemate *pm, size_t first, size_t *count);

/**
 * Frees `count` frames from `first`, which must be exactly one allocation.
 */
int pagemate_frames_free_sized(struct pagemate *pm, size_t first, size_t count);

/**
 * Frees any run of allocated frames: part of one allocation, or several. What remains before the
 * run, and what remains after it, is each an allocation of its own.
 */
int pagemate_frames_free_range(struct pagemate *pm, size_t first, size_t count);

/**
 * The exact number of free pages, those in the CPUs' caches included. Empty slabs count once
 * pagemate_shrink has returned them.
 */
size_t pagemate_free_page_count(const struct pagemate *pm);

/**
 * Empties every CPU's cache of frames, for reports that show them free.
 */
void pagemate_drain(struct pagemate *pm);

/**
 * Empties one CPU's caches of objects and frames, as when it goes offline. Returns 0, or
 * PAGEMATE_E_BUSY if the platform's fence_others has failed.
 */
int pagemate_drain_cpu(struct pagemate *pm, size_t cpu);

/**
 * Changes the watermarks and reserves; NULL means none. Needs PAGEMATE_ENGINE_ZONES.
 */
int pagemate_set_reserves(struct pagemate *pm, const struct pagemate_reserves *reserves);

/**
 * Does a share of the reclaim and compaction that the wake hook has asked for. Returns 1 if it
 * should be called again, 0 if not, or an error. Needs PAGEMATE_ENGINE_ZONES.
 */
int pagemate_background_step(struct pagemate *pm, unsigned int node);

/**
 * Makes a cache, and stores it in `cache`.
 */
int pagemate_cache_new(struct pagemate *pm,
                       const struct pagemate_cache_settings *settings,
                       struct pagemate_cache **cache);

/**
 * Allocates an object: on each CPU, the one freed last. `flags`: an urgency, and restrictions.
 */
void *pagemate_cache_alloc(struct pagemate_cache *cache, unsigned int flags);

/**
 * As pagemate_free, and also refuses an object of another cache.
 */
int pagemate_cache_free(struct pagemate_cache *cache, void *object);

/**
 * As pagemate_shrink for this cache alone. Returns the number of pages that went back.
 */
size_t pagemate_cache_shrink(struct pagemate_cache *cache);

/**
 * Fills in `info`, whose struct_size the caller has set.
 */
int pagemate_get_cache_info(const struct pagemate_cache *cache, struct pagemate_cache_info *info);

/**
 * Destroys a cache and gives back its pages; PAGEMATE_E_BUSY while it has live objects. No other
 * call on `cache` may run meanwhile.
 */
int pagemate_cache_destroy(struct pagemate_cache *cache);

/**
 * Stores in `bytes` how much metadata pagemate_add_range needs for `count` frames from `first`.
 */
int pagemate_metadata_bytes_to_add(const struct pagemate *pm,
                                   size_t first,
                                   size_t count,
                                   size_t *bytes);

/**
 * Takes over `count` frames from `first` on `node`, all free, while other CPUs allocate.
 * `metadata` stays lent, unless the call is refused: that changes nothing.
 */
int pagemate_add_range(struct pagemate *pm,
                       unsigned int node,
                       size_t first,
                       size_t count,
                       void *metadata,
                       size_t bytes);

/**
 * As pagemate_add_range for mapped memory on node 0, which holds its own metadata at the front.
 * `base` and `length` need no alignment.
 */
int pagemate_add_region(struct pagemate *pm, void *base, size_t length);

/**
 * Stops managing `count` frames from `first`, after moving what is allocated there through the
 * move_frames hook. This call and the next three need PAGEMATE_ENGINE_ZONES.
 */
int pagemate_offline(struct pagemate *pm, size_t first, size_t count);

/**
 * Brings back frames that were offlined. It cannot tell them from a hole in a managed pageblock.
 */
int pagemate_online(struct pagemate *pm, size_t first, size_t count);

/**
 * Packs movable allocations together through the move_frames hook. Stores the number of frames
 * moved in `moved`, unless NULL.
 */
int pagemate_compact(struct pagemate *pm, size_t *moved);

/**
 * Moves the movable allocation at `first` to `node` through the move_frames hook. Stores its new
 * first frame in `to`, unless NULL.
 */
int pagemate_move_to_node(struct pagemate *pm, size_t first, unsigned int node, size_t *to);

/**
 * Allocates frames of PAGEMATE_REUSABLE memory for a driver, after moving what is there through the
 * move_frames hook, and stores the number of the first. `lowest` with PAGEMATE_BELOW, or
 * PAGEMATE_AT, chooses among several regions. The frames never move, and are lent again when they
 * are freed.
 */
int pagemate_claim_reusable(struct pagemate *pm,
                            const struct pagemate_request *request,
                            size_t *first);

/**
 * Shows `tell` a batch of wholly free pageblocks that the host has not been told of. While it runs
 * no lock is held and nobody gets those frames, so it may have their contents discarded. If it
 * returns nonzero they count as reported until they are used, and requests prefer others. Stores
 * the number of frames reported in `reported`, unless NULL: call it until that is 0. Cached frames
 * are not seen, so call pagemate_drain first. It needs PAGEMATE_ENGINE_ZONES.
 */
int pagemate_report_free(struct pagemate *pm,
                         int (*tell)(void *context,
                                     const struct pagemate_extent *extents,
                                     size_t count),
                         void *context,
                         size_t *reported);

/**
 * Verifies every invariant of the pages and the heap: 0, or PAGEMATE_E_BROKEN. It reads all
 * metadata while other CPUs wait.
 */
int pagemate_check(const struct pagemate *pm);

/**
 * Fills in `stats`, whose struct_size the caller has set.
 */
int pagemate_get_stats(const struct pagemate *pm, struct pagemate_stats *stats);

/**
 * Fills in `stats`, whose struct_size the caller has set.
 */
int pagemate_get_heap_stats(const struct pagemate *pm, struct pagemate_heap_stats *stats);

/**
 * Fills in `info`, whose struct_size the caller has set. The zones that have memory are numbered
 * from 0; past the last comes PAGEMATE_E_NOT_MANAGED. Needs PAGEMATE_ENGINE_ZONES.
 */
int pagemate_get_zone_info(const struct pagemate *pm,
                           size_t index,
                           struct pagemate_zone_info *info);

/**
 * Stores the number of free blocks of each order in `counts`, after draining the CPUs' caches. A
 * free run counts as the fewest aligned blocks of at most order `orders` - 1.
 */
int pagemate_get_free_blocks(const struct pagemate *pm, size_t *counts, size_t orders);

/**
 * Writes a PAGEMATE_REPORT_ in the layout of Linux's file of that name, as snprintf would: cut to
 * `size` bytes with its NUL. Returns the length of the whole text, or an error.
 */
int pagemate_report(const struct pagemate *pm, unsigned int report, char *buffer, size_t size);

/**
 * Makes an arena of the `length` bytes at `base`, which need no alignment. Its state takes the
 * front: under 1.8 KiB with 64-bit pointers, and 0.6 KiB with 32. Of `platform`, which may be
 * NULL, it uses the interrupts and the locks. NULL if too small, and then nothing is written.
 */
struct pagemate_arena *pagemate_arena_create_in(void *base,
                                                size_t length,
                                                const struct pagemate_platform *platform);

/**
 * Adds the `length` bytes at `base`: at least 12 words, of any alignment. They become one with
 * the regions that they touch. Memory that the arena has already is PAGEMATE_E_BAD_SETTING.
 */
int pagemate_arena_add_region(struct pagemate_arena *arena, void *base, size_t length);

/**
 * Allocates `size` bytes, aligned to two words. Size 0 gives NULL.
 */
void *pagemate_arena_malloc(struct pagemate_arena *arena, size_t size);

/**
 * As pagemate_arena_malloc for `count` times `size` bytes, filled with zeros.
 */
void *pagemate_arena_calloc(struct pagemate_arena *arena, size_t count, size_t size);

/**
 * As pagemate_arena_malloc, and also aligned to `align`, a power of two.
 */
void *pagemate_arena_aligned_alloc(struct pagemate_arena *arena, size_t align, size_t size);

/**
 * Makes `object` `size` bytes long, in place if it can, as it always can to shrink. On failure the
 * old block stays valid. A NULL object is allocated anew; size 0 frees the object and gives NULL.
 */
void *pagemate_arena_realloc(struct pagemate_arena *arena, void *object, size_t size);

/**
 * Frees an object; NULL gives 0. A foreign or interior pointer is refused, and so is a second free
 * unless the address has been handed out again. docs/arena.md has the exceptions.
 */
int pagemate_arena_free(struct pagemate_arena *arena, void *object);

/**
 * The bytes of `object` that its owner may use; 0 for what pagemate_arena_free would refuse, or
 * NULL.
 */
size_t pagemate_arena_usable_size(const struct pagemate_arena *arena, const void *object);

/**
 * The bytes in free blocks. An object takes its size and one word, rounded up to two words.
 */
size_t pagemate_arena_free_bytes(const struct pagemate_arena *arena);

/**
 * A size that pagemate_arena_malloc is sure to serve if nobody else calls first, or 0. It is the
 * largest, or a little less.
 */
size_t pagemate_arena_largest_request(const struct pagemate_arena *arena);

/**
 * Verifies every tag and list, under the lock. Damage is PAGEMATE_E_BROKEN.
 */
int pagemate_arena_check(const struct pagemate_arena *arena);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* PAGEMATE_H */
