//! Which zones a request may use, and in which order.

use super::zoning::DMA_LIMITS;
use super::{Memory, ZoneCell};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::{MigrateType, Place, Request, Urgency, ZoneKind};
use crate::units::{Frame, FrameRange, NodeId, NodeSet};
use crate::zone::{Caller, Mark, Owner, Reach, Want};

/// A request that has been validated, with its defaults filled in.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub(super) want: Want,
    /// The highest zone.
    pub(super) class: ZoneKind,
    pub(super) node: NodeId,
    pub(super) nodes: NodeSet,
    pub(super) urgency: Urgency,
    /// Whether the address is given, so that no watermark applies.
    pub(super) fixed: bool,
}

impl Plan {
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

    /// The zones that a plan may use, in the order in which they are tried.
    pub(super) fn zones_for(&self, plan: &Plan) -> impl Iterator<Item = &'a ZoneCell<'a, P>> {
        let nodes = self.nodes_from(plan.node).iter();
        let nodes = nodes.filter(|&&node| plan.nodes.contains(node));
        nodes.flat_map(|&node| self.local_zones(node, plan.class))
    }

    /// Tries each zone that the plan allows once.
    pub(super) fn attempt(&self, plan: &Plan, mark: Mark, reach: Reach) -> Option<Frame> {
        let mark = if plan.fixed {
            Mark::Min(Urgency::Reclaimer)
        } else {
            mark
        };
        let (cell, frame) = self.zones_for(plan).find_map(|cell| {
            let mut zone = self.lock(cell);
            (zone.room(mark, plan.class) >= plan.want.count).then_some(())?;
            Some((cell, zone.alloc(&plan.want, reach)?))
        })?;
        if cell.node != plan.node && !plan.fixed {
            self.count_miss(plan, cell);
        }
        Some(frame)
    }

    /// Notes that a plan was served by a zone of another node.
    #[cold]
    fn count_miss(&self, plan: &Plan, used: &ZoneCell<'a, P>) {
        let frames = plan.want.count as u64;
        self.lock(used).locality.miss += frames;
        if let Some(wanted) = self.local_zones(plan.node, plan.class).next() {
            self.lock(wanted).locality.foreign += frames;
        }
    }
}
