//! Which zones a request may use, and in which order.

use super::zoning::DMA_LIMITS;
use super::{Memory, ZoneCell};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::{Effort, MigrateType, Place, Request, Restriction, Urgency, ZoneKind};
use crate::units::{Frame, FrameRange, NodeId, NodeSet, Order};
use crate::zone::{Caller, Mark, Owner, Reach, State, Want};

/// A request that has been validated, with its defaults filled in.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub(super) want: Want,
    /// The highest zone.
    pub(super) class: ZoneKind,
    pub(super) node: NodeId,
    pub(super) nodes: NodeSet,
    pub(super) urgency: Urgency,
    pub(super) restriction: Restriction,
    pub(super) effort: Effort,
    /// Whether a search may take time in proportion to the size of memory.
    pub(super) thorough: bool,
    /// Whether the address is given, so that no watermark applies.
    pub(super) fixed: bool,
}

impl Plan {
    /// What an allocation on `node` needs at a new place.
    pub(super) fn to_move(frames: FrameRange, node: NodeId) -> Self {
        Self {
            want: Want {
                count: frames.len(),
                align: State::order_of(frames).unwrap_or(Order::ZERO),
                boundary: None,
                within: FrameRange::ALL,
                owner: Owner::MOVABLE,
            },
            class: ZoneKind::Movable,
            node,
            nodes: NodeSet::ALL,
            urgency: Urgency::Normal,
            restriction: Restriction::None,
            effort: Effort::Full,
            thorough: true,
            fixed: false,
        }
    }

    /// Whether it may use a zone, should that have memory.
    pub(super) fn allows<P: Platform>(&self, cell: &ZoneCell<P>) -> bool {
        self.nodes.contains(cell.node) && cell.kind <= self.class
    }

    pub(super) fn min(&self) -> Mark {
        Mark::Min(self.urgency)
    }

    /// Whether hooks may be called for it.
    pub(super) fn may_wait(&self) -> bool {
        self.urgency.may_block() && self.effort > Effort::Opportunistic
    }

    /// How far the request may go before all else has failed.
    pub(super) fn reach(&self) -> Reach {
        match self.urgency {
            _ if self.fixed || self.want.count == 1 => Reach::LastResort,
            Urgency::Normal | Urgency::NoWait => Reach::Whole,
            _ => Reach::Urgent,
        }
    }

    /// The same, kept to its first node.
    pub(super) fn local(&self) -> Self {
        let nodes = NodeSet::only(self.node);
        Self { nodes, ..*self }
    }
}

/// The highest zone of a request that names none.
#[inline(always)]
pub(super) const fn default_class(migrate_type: MigrateType) -> ZoneKind {
    match migrate_type {
        MigrateType::Movable => ZoneKind::Movable,
        _ => ZoneKind::Normal,
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    pub(super) fn plan(&self, caller: Caller, request: &Request) -> Result<Plan, Error> {
        let mut want = Want {
            count: request.count,
            align: request.align,
            boundary: request.boundary,
            within: FrameRange::ALL,
            owner: Owner::new(request.migrate_type, caller),
        };
        let top = self.shared.top;
        if want.count > 0 && !request.any_length && want.order() > top {
            return Err(Error::TooLarge { top });
        }
        request.validate()?;
        let (node, mut nodes) = (self.start_node(request)?, request.nodes);
        let mut class = request.zone.unwrap_or(default_class(request.migrate_type));
        match request.place {
            Place::Anywhere => {}
            Place::Within(frames) => want.within = frames,
            Place::At(first) => {
                want.within = FrameRange::new(first, want.count);
                (class, nodes) = (ZoneKind::Movable, NodeSet::ALL);
            }
        }
        if want.owner.pins() {
            class = class.min(ZoneKind::HighMem);
        }
        if let Some(&limit) = DMA_LIMITS.get(class as usize)
            && self.zones_of(node).iter().all(|zone| zone.kind != class)
        {
            // Without such a zone, its usual limit still holds.
            let limit = self
                .page_size()
                .frame_at(limit)
                .map_or(usize::MAX, Frame::number);
            want.within = want.within.intersection(FrameRange::from(0..limit));
            class = ZoneKind::Normal;
        }
        Ok(Plan {
            want,
            class,
            node,
            nodes,
            urgency: request.urgency,
            restriction: request.restriction,
            effort: request.effort,
            thorough: request.urgency.may_block() && request.effort > Effort::Opportunistic,
            fixed: matches!(request.place, Place::At(_)),
        })
    }

    /// The node that a request tries first.
    fn start_node(&self, request: &Request) -> Result<NodeId, Error> {
        let origin = request.node.unwrap_or_else(|| self.local_node());
        if origin.index() >= self.nodes() {
            return Err(Error::NoSuchNode(origin));
        }
        let mut nearest = self.nodes_from(origin).iter().copied();
        nearest
            .find(|&node| request.nodes.contains(node))
            .ok_or_else(|| {
                let named = request.nodes.iter().next();
                named.map_or(
                    Error::BadSetting("a request is bound to no node"),
                    Error::NoSuchNode,
                )
            })
    }

    /// Every node, nearest to `node` first.
    fn nodes_from(&self, node: NodeId) -> &'a [NodeId] {
        let first = node.index() * self.nodes();
        let row = self.shared.node_order.get(first..first + self.nodes());
        row.unwrap_or_default()
    }

    /// The nodes that a plan may use, in the order in which they are tried.
    pub(super) fn nodes_for(&self, plan: &Plan) -> impl Iterator<Item = NodeId> {
        let nodes = self.nodes_from(plan.node).iter().copied();
        nodes.filter(|&node| plan.nodes.contains(node))
    }

    /// The zones that a plan may use, in the order in which they are tried.
    pub(super) fn zones_for(&self, plan: &Plan) -> impl Iterator<Item = &'a ZoneCell<'a, P>> {
        // Two counters, where nested iterators would take several times the code and stack.
        let (mut rank, mut tried) = (0, 0);
        core::iter::from_fn(move || self.next_zone(plan, &mut rank, &mut tried))
    }

    /// The next zone for `plan`, after `tried` ones of the node with this `rank` in its order.
    #[inline(never)]
    fn next_zone(
        &self,
        plan: &Plan,
        rank: &mut usize,
        tried: &mut usize,
    ) -> Option<&'a ZoneCell<'a, P>> {
        loop {
            let node = *self.nodes_from(plan.node).get(*rank)?;
            let cell = self.zones_of(node).iter().nth_back(*tried);
            *tried += 1;
            match cell.filter(|_| plan.nodes.contains(node)) {
                Some(cell) if cell.kind <= plan.class && cell.is_populated() => return Some(cell),
                Some(_) => {}
                None => (*rank, *tried) = (*rank + 1, 0),
            }
        }
    }
}
