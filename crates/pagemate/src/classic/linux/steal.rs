//! How free blocks and pageblocks pass from one type to another.

use super::PAGEBLOCK;
use super::marks::high_atomic_limit;
use super::zone::{Found, Type, Zone, pageblock_around};
use crate::classic::blocks::State;
use crate::classic::rings::End;
use crate::request::Request;
use crate::units::Order;

/// The lists that a request turns to when those of its own type fail it, the preferred first.
fn fallbacks(kind: Type) -> [Type; 2] {
    match kind {
        Type::Unmovable => [Type::Reclaimable, Type::Movable],
        Type::Reclaimable => [Type::Unmovable, Type::Movable],
        Type::Movable | Type::HighAtomic => [Type::Reclaimable, Type::Unmovable],
    }
}

/// Whether a pageblock of type `owner`, with so many frames free and so many in movable use, goes
/// over to `thief`: it does if half of it is free or like the thief's own.
pub(super) fn changes_hands(thief: Type, owner: Type, free: usize, movable: usize) -> bool {
    let alike = match (thief, owner) {
        (Type::Movable, _) => movable,
        (_, Type::Movable) => PAGEBLOCK - free - movable,
        _ => 0,
    };
    free + alike >= PAGEBLOCK / 2
}

impl Zone<'_> {
    /// Brings a block that suits `request` from a fallback to the lists of `thief`. Returns the
    /// order that the block had.
    pub(super) fn steal(&mut self, order: Order, thief: Type, request: &Request) -> Option<Order> {
        let at =
            |order| (fallbacks(thief).into_iter()).find_map(|it| self.find(order, it, request));
        // The largest, so that the next theft is a long way off.
        let mut found = self.orders_from(order).rev().find_map(at)?;
        if found.order >= Order::PAGEBLOCK {
            for first in (found.first..found.first + found.order.frames()).step_by(PAGEBLOCK) {
                self.set_type_at(first, thief);
            }
            self.move_block(found, thief);
        } else if found.order.get() >= Order::PAGEBLOCK.get() / 2 || thief != Type::Movable {
            let (free, movable) = self.move_free_blocks(found.first, thief);
            if changes_hands(thief, self.type_at(found.first), free, movable) {
                self.set_type_at(found.first, thief);
            }
        } else {
            // A movable page does no lasting harm, so it takes the least that it can.
            found = self.orders_from(order).find_map(at)?;
            self.move_block(found, thief);
        }
        Some(found.order)
    }

    /// Adds the pageblock of a block that an atomic request has just got to the reserve.
    pub(super) fn reserve(&mut self, frame: usize) {
        let has_room = self.high_atomic < high_atomic_limit(self.pages.frames());
        if has_room && self.type_at(frame).is_ordinary() {
            self.high_atomic += PAGEBLOCK;
            self.set_type_at(frame, Type::HighAtomic);
            self.move_free_blocks(frame, Type::HighAtomic);
        }
    }

    /// Hands a pageblock of the reserve that has free frames to `kind`, if there is one.
    pub(super) fn unreserve(&mut self, kind: Type) -> bool {
        let front = |order| self.find(order, Type::HighAtomic, &Request::FRAME);
        let Some(found) = self.orders_from(Order::ZERO).find_map(front) else {
            return false;
        };
        self.cut(pageblock_around(found.first).end());
        self.high_atomic -= PAGEBLOCK;
        self.set_type_at(found.first, kind);
        self.move_free_blocks(found.first, kind);
        true
    }

    fn move_block(&mut self, block: Found, to: Type) {
        self.unlink(block.first, block.order);
        self.link(block.first, block.order, to, End::Back);
    }

    /// Moves the free blocks of the pageblock around `frame` to the backs of the lists of `to`.
    /// Returns their frames, and those that are in movable use.
    fn move_free_blocks(&mut self, frame: usize, to: Type) -> (usize, usize) {
        let (pageblock, mut free, mut movable) = (pageblock_around(frame), 0, 0);
        let mut next = pageblock.start().number();
        while next < pageblock.end().number() {
            let page = self.pages.page(next);
            let Some((order, state)) = page.block else {
                next += 1;
                continue;
            };
            if state != State::Free && page.tag.kind == Type::Movable {
                movable += order.frames();
            } else if state == State::Free && !page.tag.cached {
                self.unlink(next, order);
                // Only a whole pageblock that leaves the reserve can find a buddy.
                self.merge(next, order, to, End::Back);
                free += order.frames();
            }
            next += order.frames();
        }
        (free, movable)
    }
}
